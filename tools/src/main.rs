//! The `tapefs` command.
//!
//! Each folder imports only from those that are listed after it:
//!
//! - [`commands`]: the arguments and output of every command.
//! - [`archive`]: the work that they call, such as restoring, copying and planning.
//! - [`cartridge`]: finding, opening and formatting a cartridge.
//! - [`daemon`]: the process behind a mount, and the socket that reaches it.
//! - [`host`]: the mount table, child processes, private files and passwords.
//! - [`input`]: parsers of what users type.
//! - [`output`]: results, notes, progress bars and the log.

mod archive;
mod cartridge;
mod commands;
mod daemon;
mod host;
mod input;
mod output;

use std::process::ExitCode;

use commands::{Arguments, fstab};
use daemon::detach;
use host::mount_table;
use output::{Output, log};

/// Hundreds of block buffers are allocated and freed each second, and mimalloc reuses their pages.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let words = fstab::translate(std::env::args_os().collect());
    let arguments = Arguments::read(words.unwrap_or_else(|usage| usage.exit()));
    if detach::is_daemon() {
        detach::close_inherited();
    }
    if !arguments.command.handles_hung_mounts() {
        mount_table::warn_if_mount_hangs(std::env::args_os().skip(1).collect());
    }
    if !arguments.command.mounts() {
        cartridge::interrupt::enable();
    }
    arguments.password.apply();
    let mut output = Output::new(arguments.json);
    let result = arguments.log.start().and_then(|()| arguments.command.run(&mut output));
    host::passwords::forget();
    let flushed = output.flush();
    match result.and_then(|code| Ok(flushed.map(|()| code)?)) {
        Ok(code) => code,
        Err(error) => match error.downcast::<clap::Error>() {
            Ok(usage) => usage.exit(),
            Err(error) => {
                log::report(format_args!("{error:#}"));
                ExitCode::FAILURE
            }
        },
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_arguments_are_consistent() {
        super::Arguments::command().debug_assert();
    }
}
