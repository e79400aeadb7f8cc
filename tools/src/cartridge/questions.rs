//! What a command can ask about a mounted volume, and the daemon's answers. `mounted` is the other end.

use std::path::PathBuf;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_json::{Value, to_value};
use tapefs_fs::Filesystem;
use tapefs_index::{Finding, Format, Generation, Loaded, Piece, Set, Tree};
use uuid::Uuid;

use super::description::Description;
use super::generations::explain_load;
use super::view::{Counters, Located, VersionSearch, Versions};
use super::{CartridgeInfo, explain_volume};
use crate::daemon::conversation::Conversation;

/// Each comment gives the type of the answer.
#[derive(Serialize, Deserialize)]
pub enum Question {
    /// [`Identity`].
    Identity,
    /// The findings of the load, and then the bytes of the newest tree as it is now.
    Newest,
    /// Likewise, with an extent for every byte. That ends a chunk early in each file being written.
    Settled,
    /// Likewise, for a generation as it was committed.
    Generation(Generation),
    /// A list of `GenerationRecord`.
    Records,
    /// [`Located`].
    Members,
    /// [`Versions`], of the file at this path.
    Versions(Vec<u8>),
    /// [`Description`].
    Description,
    /// Whether the piece can be read, and then its bytes.
    Piece(Piece),
    /// [`Counters`].
    Counters,
}

#[derive(Serialize, Deserialize)]
pub struct Identity {
    pub volume: Uuid,
    pub label: String,
    pub format: Format,
    /// The generation that the mount shows, if it was mounted with `--at`.
    pub mounted_at: Option<Generation>,
    pub has_uncommitted: bool,
}

/// What a daemon needs, beside its filesystem, to answer.
pub struct Questions {
    pub path: PathBuf,
    pub format: Format,
    /// None in a library, where the newest cartridge changes.
    pub info: Option<CartridgeInfo>,
    /// Those of the load of the newest generation.
    pub findings: Vec<Finding>,
    /// The newest tree, if an earlier one is mounted.
    pub newest: Option<Tree>,
}

/// The value of an answer, and the bytes that follow it.
type Answer = (Value, Vec<u8>);

impl Questions {
    pub fn answer_all(&self, filesystem: &Filesystem, mut conversation: Conversation) {
        while let Ok((question, _)) = conversation.receive() {
            let sent = match self.answer(filesystem, question) {
                Ok((value, bytes)) => conversation.send(&Ok::<_, ()>(value), &bytes),
                Err(error) => conversation.send(&Err::<(), _>(format!("{error:#}")), &[]),
            };
            if sent.is_err() {
                return;
            }
        }
    }

    fn answer(&self, filesystem: &Filesystem, question: Question) -> Result<Answer> {
        let value = match question {
            Question::Identity => to_value(self.identity(filesystem)),
            Question::Newest | Question::Settled => {
                let tree = match (&self.newest, question) {
                    (Some(newest), _) => newest.clone(),
                    (None, Question::Settled) => filesystem.settled_tree()?,
                    (None, _) => filesystem.tree(),
                };
                return Ok((to_value(&self.findings)?, tree.into_transfer()));
            }
            Question::Generation(generation) => {
                filesystem.free_drive()?;
                let Loaded { tree, findings } = self
                    .inspect(filesystem, move |set, tree| Ok(set.load_committed(tree, generation)))?
                    .map_err(|error| explain_load(&self.path, generation, error))?;
                return Ok((to_value(findings)?, tree.into_transfer()));
            }
            Question::Records => to_value(self.inspect(filesystem, Set::records)?),
            Question::Members => to_value(self.inspect(filesystem, |set, _| Located::of(set))?),
            Question::Versions(path) => to_value(self.versions(filesystem, path)?),
            Question::Description => to_value(self.description(filesystem)?),
            Question::Piece(piece) => {
                return match filesystem.read_piece(piece) {
                    Err(error) if error.errno() == libc::EIO => Ok((false.into(), Vec::new())),
                    bytes => Ok((true.into(), bytes?)),
                };
            }
            Question::Counters => {
                let status = filesystem.status();
                let loads = status.library.map_or(0, |library| library.loads);
                to_value(Counters::of(loads, status.drive))
            }
        };
        Ok((value?, Vec::new()))
    }

    /// Runs `work` on the volume and its newest tree, between the mount's own reads and writes.
    fn inspect<T: Send + 'static>(
        &self,
        filesystem: &Filesystem,
        work: impl FnOnce(&mut Set, &Tree) -> tapefs_index::Result<T> + Send + 'static,
    ) -> Result<T> {
        let newest = self.newest.clone();
        filesystem
            .inspect(move |set, mounted| Ok(work(set, newest.as_ref().unwrap_or(mounted))))?
            .map_err(|error| explain_volume(&self.path, error))
    }

    fn identity(&self, filesystem: &Filesystem) -> Identity {
        let tree = filesystem.tree();
        Identity {
            volume: tree.membership().set,
            label: tree.label().name.clone(),
            format: self.format,
            mounted_at: self.newest.as_ref().map(|_| tree.generation()),
            has_uncommitted: filesystem.status().uncommitted,
        }
    }

    /// The search goes in steps, so that the mount is not held up for all of it.
    fn versions(&self, filesystem: &Filesystem, path: Vec<u8>) -> Result<Versions> {
        filesystem.free_drive()?;
        let mut search =
            self.inspect(filesystem, move |set, tree| VersionSearch::new(set, tree, &path))?;
        while !search.is_done() {
            search = self.inspect(filesystem, move |set, _| search.step(set).map(|()| search))?;
        }
        Ok(search.finish())
    }

    fn description(&self, filesystem: &Filesystem) -> Result<Description> {
        let (info, findings) = (self.info.clone(), self.findings.clone());
        // The drive does not know yet of what is on its way to it.
        let free_bytes = self.newest.is_none().then(|| filesystem.space().free_bytes);
        let mut description = self.inspect(filesystem, move |set, tree| {
            let loaded = Loaded { tree: tree.clone(), findings };
            Ok(Description::of_set(set, info, &loaded))
        })??;
        if let Some((volume, free_bytes)) = description.volume.as_mut().zip(free_bytes) {
            volume.free_bytes = volume.free_bytes.min(free_bytes);
        }
        Ok(description)
    }
}
