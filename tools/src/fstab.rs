//! Being run by `mount -t fuse.tapefs`, which calls `tapefs CART DIR -o OPTIONS`.

use std::ffi::OsString;

use clap::CommandFactory;

use crate::Arguments;

/// Options that are for `mount` or the init system, or that cannot change what a mount does.
const IGNORED: &str = "defaults auto noauto nofail user users nouser owner group _netdev rw exec \
    dev nodev suid nosuid atime noatime nodiratime relatime strictatime lazytime async default_permissions";

/// The arguments as `tapefs mount` takes them, if they are in that form. An option such as
/// `cache_size=1G` becomes the flag of the same name.
pub fn translate(arguments: Vec<OsString>) -> Vec<OsString> {
    let [program, cartridge, directory, flag, options] = &arguments[..] else { return arguments };
    if flag != "-o" || Arguments::command().find_subcommand(cartridge).is_some() {
        return arguments;
    }
    let options = options.to_string_lossy();
    let flags = options.split(',').filter_map(|option| {
        let (name, value) = option.split_at(option.find('=').unwrap_or(option.len()));
        match name {
            "" | "comment" => None,
            _ if name.starts_with("x-") || IGNORED.split(' ').any(|ignored| ignored == name) => {
                None
            }
            "ro" => Some("--read-only".into()),
            "noexec" => Some("--no-exec".into()),
            _ => Some(format!("--{}{value}", name.replace('_', "-")).into()),
        }
    });
    [program.clone(), "mount".into()]
        .into_iter()
        .chain(flags)
        .chain(["--".into(), cartridge.clone(), directory.clone()])
        .collect()
}
