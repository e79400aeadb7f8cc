//! The `tapefs` command.

mod archive;
mod cartridge;
mod commands;
mod daemon;
mod host;
mod input;
mod output;

use std::process::ExitCode;

use clap::Parser;

use commands::{Arguments, fstab};
use daemon::detach;
use host::mount_table;
use output::{Output, log};

/// Blocks come and go by the hundred a second, and this allocator reuses their pages.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let words = fstab::translate(std::env::args_os().collect());
    let arguments = Arguments::parse_from(words.unwrap_or_else(|usage| usage.exit()));
    if detach::is_daemon() {
        detach::close_inherited();
    }
    if !arguments.command.deals_with_daemons() {
        mount_table::warn_if_mount_hangs(std::env::args_os().skip(1).collect());
    }
    let mut output = Output::new(arguments.json);
    let result = arguments.log.start().and_then(|()| arguments.command.run(&mut output));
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
