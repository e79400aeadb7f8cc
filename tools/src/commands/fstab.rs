//! Support for `/etc/fstab` and `mount -t fuse.tapefs`, which run `tapefs CART DIR -o OPTIONS`.

use std::collections::BTreeMap;
use std::ffi::OsString;

use clap::error::ErrorKind;
use clap::{Arg, Command, CommandFactory};

use super::Arguments;

/// Options that are for `mount` or the init system, or that cannot change what a mount does.
const IGNORED: &str = "defaults auto noauto nofail user users nouser owner group _netdev comment \
    dev nodev suid nosuid atime noatime diratime nodiratime relatime norelatime strictatime \
    nostrictatime lazytime nolazytime iversion noiversion nomand silent loud async \
    default_permissions nonempty";

/// Rewrites a mount helper's arguments as those of `tapefs mount`, and leaves any others as they
/// are. An option such as `cache_size=1G` becomes the flag of the same name. Of two that disagree,
/// the later counts.
pub fn translate(arguments: Vec<OsString>) -> Result<Vec<OsString>, clap::Error> {
    let [program, cartridge, directory, flag, options] = &arguments[..] else {
        return Ok(arguments);
    };
    let command = Arguments::command();
    if flag != "-o" || command.find_subcommand(cartridge).is_some() {
        return Ok(arguments);
    }

    let flags = flags_for(&options.to_string_lossy(), &command)
        .map_err(|cause| clap::Error::raw(ErrorKind::ValueValidation, format!("{cause}\n")))?;
    Ok([program.clone(), "mount".into()]
        .into_iter()
        .chain(flags.into_iter().map(|(name, value)| format!("--{name}{value}").into()))
        .chain(["--".into(), cartridge.clone(), directory.clone()])
        .collect())
}

/// Each flag's name, with `=` and its value if it has one.
fn flags_for(options: &str, command: &Command) -> Result<BTreeMap<String, String>, String> {
    let mount = command.find_subcommand("mount").expect("it is a command");
    let known_flags: Vec<_> =
        command.get_arguments().chain(mount.get_arguments()).filter_map(Arg::get_long).collect();
    // A remount also passes the kernel's own options, whose errors would hide the real cause.
    if options.split(',').any(|option| option == "remount") {
        return Err("the mount option remount is not supported: a volume is opened once, for \
                    reading or for writing; unmount it, and mount it with the new options"
            .into());
    }
    let mut flags = BTreeMap::new();
    for option in options.split(',').map(str::trim) {
        let (name, value) = option.split_at(option.find('=').unwrap_or(option.len()));
        let is_ignored = name.is_empty()
            || name.to_ascii_lowercase().starts_with("x-")
            || IGNORED.split(' ').any(|ignored| ignored == name);
        let flag = match name {
            _ if is_ignored => continue,
            "sync" | "dirsync" => {
                return Err(format!(
                    "the mount option {name} is not supported: every change would be a commit, and \
                     waste tape; leave it out, and use fsync or `tapefs sync` where it matters"
                ));
            }
            "ro" | "rw" => "read-only".to_owned(),
            "noexec" | "exec" => "no-exec".to_owned(),
            _ => name.replace('_', "-"),
        };
        if name == "rw" || name == "exec" {
            flags.remove(&flag);
        } else if known_flags.contains(&flag.as_str()) {
            flags.insert(flag, value.to_owned());
        } else {
            return Err(format!(
                "tapefs has no mount option {name}; it takes ro, noexec, and the flags of \
                 `tapefs mount --help` written as allow_other or cache_size=1G"
            ));
        }
    }
    Ok(flags)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn flags(options: &str) -> Result<String, String> {
        let arguments = ["tapefs", "c.tape", "m", "-o", options].map(OsString::from);
        let translated = translate(arguments.into()).map_err(|error| error.to_string())?;
        Ok(translated[2..translated.len() - 3].join(" ".as_ref()).into_string().unwrap())
    }

    #[test]
    fn ordinary_options_are_taken_and_the_later_of_two_counts() {
        for (options, expected) in [
            ("defaults,noatime,nofail,_netdev,x-systemd.automount,x-systemd.idle-timeout=1min", ""),
            ("ro,X-mount.mkdir,user=alice,ro", "--read-only"),
            ("ro,rw,noexec,nosuid,nodev,user,exec", ""),
            ("log_file=/var/log/tape,verbose,json", "--json --log-file=/var/log/tape --verbose"),
            ("cache_size=1G,allow_other,cache_size=0", "--allow-other --cache-size=0"),
        ] {
            assert_eq!(flags(options).as_deref(), Ok(expected));
        }
    }

    #[test]
    fn an_option_that_cannot_be_honoured_is_refused_with_the_cause() {
        for (options, cause) in [
            ("rw,sync", "every change would be a commit"),
            ("ro,user_id=0,remount", "unmount it"),
            ("uid=1000", "no mount option uid"),
        ] {
            assert!(flags(options).unwrap_err().contains(cause), "{options}");
        }
    }
}
