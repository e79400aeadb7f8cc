//! The commands. Each module has the arguments and the output of one command, or of a few related
//! ones. The `_args` modules have arguments that several commands share.

mod catalog;
mod catalog_args;
mod check;
mod compare;
mod control;
mod copy;
mod diff;
mod documents;
mod drive;
mod file_backend;
mod filter_args;
mod format;
pub mod fstab;
mod history;
mod info;
mod library;
mod log_args;
mod ls;
mod manifest;
mod map;
mod mirror;
mod mount;
mod password_args;
mod plan;
mod protect;
mod reclaim;
mod restore;
mod run;
mod search;
mod selection_args;
mod selftest;
mod serve;
mod store;
mod verify;
mod versions;

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use clap::error::ErrorKind;

use crate::output::Output;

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
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    /// Print the result as JSON
    #[arg(long, global = true)]
    pub json: bool,
    #[command(flatten)]
    pub log: log_args::LogArgs,
    #[command(flatten)]
    pub password: password_args::PasswordArgs,
}

impl Arguments {
    /// Parses the command line, or exits. Errors repeat the word at fault, and a catalog's URL may have a
    /// password. So one that is out of place is refused here, and no other URL is shown whole.
    pub fn read(words: Vec<OsString>) -> Self {
        let own = words.split(|word| word == "--").next().unwrap_or_default();
        let is_misplaced = |pair: &[OsString]| {
            let word = pair[1].to_string_lossy().to_lowercase();
            (word.starts_with("postgres:/") || word.starts_with("postgresql:/"))
                && pair[0] != "--catalog"
                && pair[0] != "--note"
        };
        if own.windows(2).any(is_misplaced) {
            clap::Error::raw(ErrorKind::InvalidValue, "a catalog's URL goes after --catalog\n")
                .exit();
        }
        Self::try_parse_from(&words).unwrap_or_else(|error| {
            let cut = |word: &OsString| match word.to_string_lossy().split_once("://") {
                Some((start, _)) => format!("{start}://…").into(),
                None => word.clone(),
            };
            Self::try_parse_from(words.iter().map(cut)).err().unwrap_or(error).exit()
        })
    }
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a cartridge, if need be, and an empty volume on it
    Format(format::Format),
    /// Mount a cartridge
    Mount(mount::Mount),
    /// Unmount, and return when everything is on tape and the cartridge is free
    #[command(alias = "umount")]
    Unmount(control::Unmount),
    /// Commit a generation now
    Sync(control::Sync),
    /// Show how a mount and its drive are doing
    Status(control::MountPoint),
    /// Mount, run a command with {} as the mount point, and unmount
    Run(run::Run),
    /// Put files and folders on a cartridge, with no mount
    Store(store::Store),
    /// Hold what is on tape against a folder, and list what differs
    Compare(compare::Compare),
    /// Bring files back into a folder, in the order that is quickest on tape
    Restore(restore::Restore),
    /// Copy the live files to another cartridge, and verify them
    Copy(copy::Copy),
    /// Make a twin, record for record, or bring one up to date
    Mirror(mirror::Mirror),
    /// Free the cartridges of a library that are mostly dead
    Reclaim(reclaim::Reclaim),
    /// Print checksums as b3sum, sha256sum or md5sum do, or as BagIt or ASC MHL
    Manifest(manifest::Manifest),
    /// Keep track of which cartridge holds a file
    Catalog(catalog::Catalog),
    /// Make a library of cartridges, and put cartridges in or take them out
    #[command(subcommand)]
    Library(library::Library),
    /// Draw a picture of the tape
    Map(map::Map),
    /// Describe a cartridge or a library, and its volume
    Info(info::Info),
    /// List files without mounting
    Ls(ls::Ls),
    /// List a volume's generations, or the versions of one file, oldest first
    History(history::History),
    /// List the paths that differ between two generations
    Diff(diff::Diff),
    /// Check a volume's structure, and repair it if asked
    Check(check::Check),
    /// Read everything once, against the stored checksums or those of a list
    Verify(verify::Verify),
    /// Name the files that contain some text, found by the drive
    Search(search::Search),
    /// Write a tape out as a folder for the reference LTFS's file backend
    Export(file_backend::Export),
    /// Make a cartridge from such a folder
    Import(file_backend::Import),
    /// Offer the emulated drive, or a library, as an iSCSI target, until interrupted
    Serve(serve::Serve),
    /// Send raw SCSI commands to the drive
    Drive(drive::Drive),
    /// Try what tapefs assumes of a real drive, on a scratch tape, and write a report
    Selftest(selftest::Selftest),
    /// Work out how a drive will perform, with no cartridge
    #[command(subcommand)]
    Plan(plan::Plan),
    /// Slide the write-protect tab
    Protect(protect::Protect),
    /// Print a shell's completion script
    Completions(documents::Completions),
    /// Print the man page
    Man,
}

impl Command {
    /// Whether the command is a daemon or talks to one, and so notices by itself when a daemon
    /// hangs.
    pub fn handles_hung_mounts(&self) -> bool {
        matches!(
            self,
            Self::Mount(_) | Self::Run(_) | Self::Unmount(_) | Self::Sync(_) | Self::Status(_)
        )
    }

    /// Whether the command makes a mount, and so answers signals in its own way.
    pub fn mounts(&self) -> bool {
        matches!(self, Self::Mount(_) | Self::Run(_))
    }

    pub fn run(self, output: &mut Output) -> Result<ExitCode> {
        match self {
            Self::Mount(command) => return command.run(output),
            Self::Check(command) => return command.run(output),
            Self::Verify(command) => return command.run(output),
            Self::Search(command) => return command.run(output),
            Self::Run(command) => return command.run(output),
            Self::Store(command) => return command.run(output),
            Self::Compare(command) => return command.run(output),
            Self::Restore(command) => return command.run(output),
            Self::Copy(command) => return command.run(output),
            Self::Mirror(command) => return command.run(output),
            Self::Reclaim(command) => return command.run(output),
            Self::Manifest(command) => return command.run(output),
            Self::Catalog(command) => return command.run(output),
            Self::Map(command) => return command.run(output),
            Self::Selftest(command) => return command.run(output),
            Self::Export(command) => return command.run(output),
            Self::Info(command) => return command.run(output),
            Self::Ls(command) => return command.run(output),
            Self::History(command) => return command.run(output),
            Self::Diff(command) => return command.run(output),
            Self::Completions(command) => command.run(output),
            Self::Man => documents::man(output),
            Self::Plan(command) => command.run(output),
            Self::Library(command) => return command.run(output),
            Self::Drive(command) => command.run(output),
            Self::Format(command) => command.run(output),
            Self::Import(command) => command.run(output),
            Self::Serve(command) => command.run(output),
            Self::Unmount(command) => return command.run(output),
            Self::Sync(command) => command.run(output),
            Self::Status(command) => command.status(output),
            Self::Protect(command) => command.run(output),
        }
        .map(|()| ExitCode::SUCCESS)
    }
}
