//! The arguments that choose files on a volume, and the order in which to read them.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use tapefs_index::Order;

use crate::archive::selection::Request;
use crate::input::moment::Moment;
use crate::input::path_list;

#[derive(clap::Args)]
pub struct SelectionArgs {
    /// Files, folders or quoted globs, from the volume's root
    #[arg(value_name = "PATH")]
    paths: Vec<OsString>,
    /// Read more of them from a file, one a line, or from standard input for -
    #[arg(long, value_name = "FILE")]
    files_from: Option<PathBuf>,
    /// The list's paths end in NUL, as from `find -print0`
    #[arg(long, short = '0', requires = "files_from")]
    from0: bool,
    /// Take the volume as it was then
    #[arg(long, value_name = "GENERATION|TIME")]
    pub at: Option<Moment>,
}

impl SelectionArgs {
    pub fn is_empty(&self) -> bool {
        self.paths.is_empty() && self.files_from.is_none()
    }

    /// Reads the list, if there is one. With nothing named, everything is wanted.
    pub fn requests(&self) -> Result<Vec<Request>> {
        if self.is_empty() {
            return Ok(vec![Request::Exact(b".".to_vec())]);
        }
        // An unset variable in a script must not stand for the whole tape.
        ensure!(
            !self.paths.iter().any(|path| path.is_empty()),
            "a PATH is empty; give . for everything"
        );
        let mut requests: Vec<_> =
            self.paths.iter().map(|path| Request::Argument(path.as_bytes().to_vec())).collect();
        if let Some(list) = &self.files_from {
            let kind = if self.from0 { Request::Exact } else { Request::Line };
            requests.extend(path_list::read(list, self.from0)?.into_iter().map(kind));
        }
        Ok(requests)
    }
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum OrderArg {
    /// The quickest on the serpentine tape
    Best,
    /// As the files were written
    Block,
    /// As they are named
    Given,
}

impl From<OrderArg> for Order {
    fn from(choice: OrderArg) -> Self {
        match choice {
            OrderArg::Best => Self::Best,
            OrderArg::Block => Self::Block,
            OrderArg::Given => Self::Given,
        }
    }
}
