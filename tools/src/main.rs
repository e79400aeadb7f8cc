//! The `tapefs` command.

mod alerts;
mod cartridge;
mod catalog;
mod commands;
mod daemon;
mod device;
mod drive_choices;
mod drive_quirks;
mod fstab;
mod hex;
mod holders;
mod homes;
mod map;
mod moment;
mod mount_table;
mod number;
mod output;
mod pattern;
mod plan;
mod private;
mod problems;
mod records;
mod restore;
mod selection;
mod selftest;
mod size;
mod stock;
mod text_file;

use std::process::ExitCode;

use clap::Parser;

use commands::Command;
use output::Output;

/// Blocks come and go by the hundred a second, and this allocator reuses their pages.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Mount a tape cartridge as a POSIX filesystem.
///
/// A cartridge is a folder, which an emulated drive reads and writes, or a tape device. To begin:
///
///     tapefs mount --create backup.tape backup
///     rsync -aHAXS /home/ backup/home/
///     tapefs unmount backup
///
/// Exit status: 0 done; 1 failed, damage found, or no match; 2 wrong usage.
#[derive(Parser)]
#[command(name = "tapefs", version, verbatim_doc_comment)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// Print the result as JSON
    #[arg(long, global = true)]
    json: bool,
}

fn main() -> ExitCode {
    let words = fstab::translate(std::env::args_os().collect());
    let arguments = Arguments::parse_from(words.unwrap_or_else(|usage| usage.exit()));
    if !arguments.command.deals_with_daemons() {
        mount_table::watch_for_silence(std::env::args_os().skip(1).collect());
    }
    let mut output = Output::new(arguments.json);
    let result = arguments.command.run(&mut output);
    let flushed = output.flush();
    match result.and_then(|code| Ok(flushed.map(|()| code)?)) {
        Ok(code) => code,
        Err(error) => match error.downcast::<clap::Error>() {
            Ok(usage) => usage.exit(),
            Err(error) => {
                output::note(format_args!("{error:#}"));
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
