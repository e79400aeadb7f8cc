//! The flags that every command has for its log.

use std::env;
use std::fs::File;
use std::io::stdout;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rustix::fs::fstat;
use tracing::level_filters::LevelFilter;

use crate::daemon::detach;
use crate::host::private;
use crate::input::log_filter::{LogFilter, verbosity};
use crate::input::usage;
use crate::output::log;

const VARIABLE: &str = "TAPEFS_LOG";

#[derive(clap::Args)]
pub struct LogArgs {
    /// Log loads and commits; twice, decisions too; three times, each SCSI command [env: TAPEFS_LOG]
    #[arg(short, long, global = true, action = clap::ArgAction::Count, help_heading = "Logging")]
    verbose: u8,
    /// Append the log to this file, instead of standard error or a daemon's system log
    #[arg(long, global = true, value_name = "PATH", help_heading = "Logging")]
    log_file: Option<PathBuf>,
}

impl LogArgs {
    /// Starts the log, if one was asked for. A log file with no level means `info`.
    pub fn start(&self) -> Result<()> {
        let text = env::var_os(VARIABLE).unwrap_or_default();
        let mut filter = LogFilter::parse(&text.to_string_lossy())
            .map_err(|cause| usage(format_args!("{VARIABLE}: {cause}")))?;
        filter.level = verbosity(self.verbose).or(filter.level);
        if filter.is_empty() {
            if self.log_file.is_none() {
                return Ok(());
            }
            filter.level = Some(LevelFilter::INFO);
        }
        let file = self.log_file.as_deref().map(open).transpose()?;
        log::start(filter.targets(), file);
        Ok(())
    }
}

fn open(path: &Path) -> Result<File> {
    let shown = path.display();
    let file = private::append(path).with_context(|| format!("--log-file: cannot open {shown}"))?;
    if detach::is_daemon() {
        // The command that started the daemon waits until the daemon's standard output is closed.
        let log = fstat(&file)?;
        let output = fstat(stdout())?;
        ensure!(
            (log.st_dev, log.st_ino) != (output.st_dev, output.st_ino),
            "--log-file: a daemon cannot log to standard output; name a file"
        );
    }
    Ok(file)
}
