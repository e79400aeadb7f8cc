//! A volume for a command that only looks at it, whether or not it is mounted.
//!
//! A mounted volume's drive belongs to its daemon, so the daemon is asked for whatever needs the tape.
//! Its newest tree is then what the mount shows now, with the changes that are not committed yet.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use tapecore::Statistics;
use tapefs_index::{
    Availability, Event, Finding, Format, Gap, GenerationRecord, HashReport, Loaded, LogReplay,
    LtfsHashes, Member, MemberNumber, PathHistory, Route, Set, Tree, Version,
};

use super::generations::{Generations, load_at};
use super::mounted::Mounted;
use super::questions::Question;
use super::{CartridgeArgs, explain_volume, print_findings};
use crate::input::moment::Moment;
use crate::output::note;

pub struct View {
    path: PathBuf,
    pub newest: Loaded,
    access: Access,
}

enum Access {
    Own(Box<Set>),
    /// With the mount's counters as they were when the view was opened.
    Mounted(Box<Mounted>, Counters),
}

/// The members of a volume, and where they are.
#[derive(Serialize, Deserialize)]
pub struct Located {
    pub members: Vec<(MemberNumber, (Member, Availability))>,
    pub is_in_library: bool,
    /// A finding for each member that has turned out to be unreadable.
    pub unreadable: Vec<Finding>,
}

impl Located {
    pub fn of(set: &mut Set) -> tapefs_index::Result<Self> {
        Ok(Self {
            members: set.locate_members()?.into_iter().collect(),
            is_in_library: set.is_in_library(),
            unreadable: set.unreadable_members(),
        })
    }
}

/// What reading has cost.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Counters {
    pub loads: u64,
    pub tape_seconds: f64,
    pub bytes_read: u64,
}

impl Counters {
    pub fn of(loads: u64, drive: Statistics) -> Self {
        Self { loads, tape_seconds: drive.tape_seconds, bytes_read: drive.bytes_read }
    }
}

/// The versions of one path, and the generations that could not be looked at.
#[derive(Serialize, Deserialize)]
pub struct Versions {
    pub versions: Vec<Version>,
    pub gaps: Vec<Gap>,
}

/// A pass over the log that finds [`Versions`].
pub struct VersionSearch {
    replay: LogReplay,
    history: PathHistory,
}

impl VersionSearch {
    pub fn new(set: &mut Set, newest: &Tree, path: &[u8]) -> tapefs_index::Result<Self> {
        Ok(Self { replay: LogReplay::new(set, newest.clone())?, history: PathHistory::new(path) })
    }

    pub fn is_done(&self) -> bool {
        self.replay.is_done()
    }

    pub fn step(&mut self, set: &mut Set) -> tapefs_index::Result<()> {
        const GENERATIONS: usize = 256;
        self.replay.advance(set, GENERATIONS, |tree| self.history.see(tree))
    }

    pub fn finish(self) -> Versions {
        Versions { gaps: self.replay.gaps().to_vec(), versions: self.history.into_versions() }
    }
}

impl View {
    /// Loads the newest generation, and prints the findings.
    pub fn open(args: &CartridgeArgs) -> Result<Self> {
        Self::open_with(args, Question::Newest)
    }

    /// As [`View::open`], for a command that is going to read the newest generation's files.
    pub fn open_to_read(args: &CartridgeArgs) -> Result<Self> {
        Self::open_with(args, Question::Settled)
    }

    fn open_with(args: &CartridgeArgs, question: Question) -> Result<Self> {
        let path = args.path.clone();
        let Some(mut mounted) = Mounted::find(args)? else {
            let (set, newest) = args.read_set(None)?;
            return Ok(Self { path, newest, access: Access::Own(set.into()) });
        };
        let counters = mounted.ask(Question::Counters)?;
        let newest = mounted.ask_for_tree(question)?;
        // The mount has reported the others, and may have mended them.
        print_findings(&path, &newest.losses().cloned().collect::<Vec<_>>(), false);
        Ok(Self { path, newest, access: Access::Mounted(mounted.into(), counters) })
    }

    /// The generation at a moment. With none it is the newest, or what the named mount point shows.
    pub fn load(&mut self, mut at: Option<Moment>) -> Result<Loaded> {
        if let (None, Access::Mounted(mounted, _)) = (at, &self.access) {
            let shown = mounted.identity.mounted_at.filter(|_| mounted.is_named_by_directory);
            at = shown.map(Moment::Generation);
            if mounted.identity.has_uncommitted {
                let path = self.path.display();
                note(format_args!("{path}: this includes changes that are not on tape yet"));
            }
        }
        let Loaded { tree, findings } = &self.newest;
        match at {
            Some(moment) => load_at(&self.path, self.access.generations(), &self.newest, moment),
            None => Ok(Loaded { tree: tree.clone(), findings: findings.clone() }),
        }
    }

    /// For a command that is to prove something of the tape. Fails if a mount shows what is not there yet.
    pub fn require_all_on_tape(&self) -> Result<()> {
        let Access::Mounted(mounted, _) = &self.access else { return Ok(()) };
        let shown = self.path.display();
        ensure!(
            !mounted.identity.has_uncommitted,
            "{shown} is mounted, and has changes that are not on tape yet; run `tapefs sync` or `tapefs unmount` first"
        );
        note(format_args!(
            "{shown} is mounted, so some blocks may come from its cache and not from the tape"
        ));
        Ok(())
    }

    pub fn records(&mut self) -> Result<Vec<GenerationRecord>> {
        self.access.generations().records(&self.path, &self.newest.tree)
    }

    pub fn members(&mut self) -> Result<Located> {
        match &mut self.access {
            Access::Own(set) => Ok(Located::of(set)?),
            Access::Mounted(mounted, _) => mounted.ask(Question::Members),
        }
    }

    pub fn versions(&mut self, path: &[u8]) -> Result<Versions> {
        let set = match &mut self.access {
            Access::Own(set) => set,
            Access::Mounted(mounted, _) => return mounted.ask(Question::Versions(path.to_vec())),
        };
        let explain = |error| explain_volume(&self.path, error);
        let mut search = VersionSearch::new(set, &self.newest.tree, path).map_err(explain)?;
        while !search.is_done() {
            search.step(set).map_err(explain)?;
        }
        Ok(search.finish())
    }

    /// Reads along `route`, and holds the files of a foreign LTFS volume against their hashes.
    pub fn sweep(
        &mut self,
        tree: &Tree,
        route: &Route,
        mut visit: impl FnMut(Event<'_>) -> Result<()>,
    ) -> Result<HashReport> {
        let mut hashes = LtfsHashes::for_format(self.format(), tree);
        let visit = |event: Event<'_>| {
            hashes.see(event)?;
            visit(event)
        };
        match &mut self.access {
            Access::Own(set) => {
                set.sweep(tree, route, visit)?;
                Ok(set.finish_ltfs_hashes(hashes)?)
            }
            Access::Mounted(mounted, _) => {
                route.sweep_with(tree, |piece| mounted.read(piece), visit)?;
                // A file that cannot be read a second time counts as one that does not match.
                Ok(hashes.finish_with(|piece| Ok(mounted.read(piece).ok().flatten()))?)
            }
        }
    }

    fn format(&self) -> Format {
        match &self.access {
            Access::Own(set) => set.kind(),
            Access::Mounted(mounted, _) => mounted.identity.format,
        }
    }

    /// What has been read since the view was opened. In a mount that includes other programs' reads.
    pub fn counters(&mut self) -> Result<Counters> {
        match &mut self.access {
            Access::Own(set) => Ok(Counters::of(set.loads(), set.statistics()?)),
            Access::Mounted(mounted, before) => {
                let now: Counters = mounted.ask(Question::Counters)?;
                Ok(Counters {
                    loads: now.loads.saturating_sub(before.loads),
                    tape_seconds: now.tape_seconds - before.tape_seconds,
                    bytes_read: now.bytes_read.saturating_sub(before.bytes_read),
                })
            }
        }
    }
}

impl Access {
    fn generations(&mut self) -> &mut dyn Generations {
        match self {
            Self::Own(set) => &mut **set,
            Self::Mounted(mounted, _) => &mut **mounted,
        }
    }
}
