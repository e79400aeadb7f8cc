//! Making and opening a set, and finding the member on which its log ends.
//!
//! The library's notes say which cartridges belong to the volume, and in what order. The last is
//! loaded, and what it holds decides the next step:
//!
//! | The cartridge | Then |
//! |---|---|
//! | has a tree with no later member | It is the newest |
//! | has only a label | A change of member was interrupted. The one before it is tried |
//! | cannot be read | The one before it is tried, and the set is read-only |
//! | has a tree that names a later member | That is looked for. Without it, the set is read-only |

use std::sync::Arc;

use tapecore::{Holding, Library, LibraryError};
use tracing::{debug, info};
use uuid::Uuid;

use super::contents::{Examined, Needs, examine, look_again, make_blank, survey};
use super::drives::{Drives, InDrive};
use super::{Blanks, Contents, InLibrary, LabelledCartridge, Newest, Set};
use crate::read::if_available;
use crate::{Error, Finding, FormatOptions, Loaded, Member, Result, Tree, Volume};

/// A cartridge of the volume that may be its newest member.
type Candidate = (String, LabelledCartridge);

impl Set {
    /// Makes an empty volume on a blank cartridge of `library`. The cartridge's barcode replaces
    /// the one in `options`. `worm` says which kind of cartridge to take, if that matters.
    pub fn format(
        library: Arc<dyn Library>,
        options: &FormatOptions,
        worm: Option<bool>,
    ) -> Result<Self> {
        options.validate()?;
        if library.hand_fed().is_some() {
            return Self::format_by_hand(library, options, worm);
        }
        let mut drives = Drives::default();
        erase_interrupted_format(&*library, &mut drives, &options.name)?;
        let mut blanks = Vec::new();
        for (barcode, contents) in survey(&*library, &mut drives)? {
            match contents {
                Some(Contents::Labelled(other)) if other.name == options.name => {
                    return Err(Error::NameTaken);
                }
                Some(Contents::Blank(blank))
                    if blank.objection(Needs::of_new(options, worm)).is_none() =>
                {
                    blanks.push((barcode, blank));
                }
                _ => {}
            }
        }
        // WORM is taken unasked only where there is nothing else.
        blanks.sort_by_key(|(_, blank)| blank.is_worm);
        for (barcode, blank) in blanks {
            let noted = Contents::Blank(blank);
            let mut tape = match examine(&*library, &mut drives, &barcode, Some(&noted)) {
                Ok(Examined::Blank(tape, found)) if found.is_worm == blank.is_worm => *tape,
                // Another host has made the volume since this one last looked.
                Ok(Examined::Labelled(other)) if other.label().name == options.name => {
                    return Err(Error::NameTaken);
                }
                Ok(_) | Err(Error::Library(LibraryError::InUse(_))) => continue,
                Err(error) => return Err(error),
            };
            if tape.medium()?.write_protected {
                continue;
            }
            // Without a note, the cartridge is looked at again if this is interrupted.
            library.set_note(&barcode, &[])?;
            let own = Some(&barcode).filter(|barcode| !Holding::is_name_of_place(barcode));
            let options =
                FormatOptions { barcode: own.cloned().unwrap_or_default(), ..options.clone() };
            let volume = Volume::format(tape, &options)?;
            let lock = library.try_lock(&volume.label().id.to_string())?.ok_or(Error::InUse)?;
            Contents::Labelled(LabelledCartridge::of(&volume)).remember(&*library, &barcode);
            return Self::around(library, lock, drives, InDrive { barcode, volume }, None);
        }
        Err(Error::NoBlank)
    }

    /// Opens the volume of `library` that has `name` as its name or its id, or with None the only
    /// one. No other process can open it until this is dropped. Nothing is written.
    pub fn open(library: Arc<dyn Library>, name: Option<&str>) -> Result<Self> {
        if library.hand_fed().is_some() {
            return Self::open_by_hand(library, name);
        }
        let mut drives = Drives::default();
        let set = match choose(&survey(&*library, &mut drives)?, name) {
            Err(Error::NoSuchVolume) if look_again(&*library, &mut drives)? => {
                choose(&survey(&*library, &mut drives)?, name)?
            }
            chosen => chosen?,
        };
        let lock = library.try_lock(&set.to_string())?.ok_or(Error::InUse)?;
        // The notes are read again, since the volume may have grown before the lock was had.
        let mut candidates = candidates(&*library, &mut drives, set)?;
        let mut missing = None;
        let mut last = take_last(&*library, &mut drives, &mut candidates, &mut missing);
        if matches!(last, Err(Error::NoSuchVolume)) && look_again(&*library, &mut drives)? {
            candidates = self::candidates(&*library, &mut drives, set)?;
            last = take_last(&*library, &mut drives, &mut candidates, &mut missing);
        }
        let last = last?;
        Self::around(library, lock, drives, last, missing)
    }

    pub(super) fn around(
        handle: Arc<dyn Library>,
        lock: tapecore::Lock,
        mut drives: Drives,
        in_drive: InDrive,
        missing: Option<String>,
    ) -> Result<Self> {
        let InDrive { barcode, volume } = &in_drive;
        let newest = Newest::of(volume, barcode, handle.try_lock(barcode)?);
        let blanks = Blanks::new(&handle, volume);
        drives.unlock_like(volume);
        drives.set_newest(newest.label.id);
        drives.add(in_drive);
        let library = InLibrary { handle, _lock: lock, spare: None, missing, blanks };
        Ok(Self::new(drives, newest, Some(library)))
    }

    /// Makes a member that is in a drive the one on which the log ends.
    pub(super) fn make_newest(&mut self, in_drive: InDrive) -> Result<()> {
        let InDrive { barcode, volume } = &in_drive;
        if volume.key_slots() != self.newest.key_slots.as_ref() {
            let cause = Error::OtherKey.to_string();
            return Err(Error::MemberUnreadable { barcode: barcode.clone(), cause });
        }
        self.newest = Newest::of(volume, barcode, self.in_library()?.handle.try_lock(barcode)?);
        self.drives.set_newest(self.newest.label.id);
        self.drives.add(in_drive);
        Ok(())
    }

    /// See [`Volume::load`]. It loads no cartridge but the newest member, unless that is unusable.
    /// Fails with [`Error::UnfinishedCopy`] for what an interrupted [`Set::copy_to`] has left.
    pub fn load(&mut self) -> Result<Loaded> {
        self.load_with(Volume::load)
    }

    /// Finds the newest member, calling `load` on each that may be.
    pub(super) fn load_with(&mut self, load: fn(&mut Volume) -> Result<Loaded>) -> Result<Loaded> {
        let loaded = self.load_even_unfinished(load)?;
        if self.is_unfinished_copy(&loaded.tree)? { Err(Error::UnfinishedCopy) } else { Ok(loaded) }
    }

    /// As [`Set::load_with`], and also loads what an interrupted copy has left.
    pub(super) fn load_even_unfinished(
        &mut self,
        load: fn(&mut Volume) -> Result<Loaded>,
    ) -> Result<Loaded> {
        let mut loaded =
            if self.is_in_library() { self.load_newest(load)? } else { load(self.newest()?)? };
        let volume = self.newest()?;
        (self.newest.format, self.newest.label) = (volume.kind(), volume.label().clone());
        self.note_members(&loaded.tree)?;
        if self.is_incomplete()
            && let Some(next) = loaded.tree.successor()?
        {
            loaded.tree.set_unfinished_files(next.continued_files);
        }
        match self.missing_newest() {
            Some(barcode) => loaded.findings.push(Finding::NewestMissing(barcode.to_owned())),
            None if self.is_incomplete() => {
                loaded.findings.push(Finding::LoneMember(self.newest.membership.number));
            }
            None => {}
        }
        Ok(loaded)
    }

    fn load_newest(&mut self, load: fn(&mut Volume) -> Result<Loaded>) -> Result<Loaded> {
        // The members that have been tried, so that the search cannot go round in a circle.
        let mut tried = Vec::new();
        loop {
            tried.push(self.newest.label.id);
            let loaded = match load(self.newest()?) {
                Err(error @ Error::NoIndex) => {
                    self.step_back(error)?;
                    continue;
                }
                loaded => loaded?,
            };
            match loaded.tree.successor()? {
                Some(next) if self.is_unstarted(next.id) => return Ok(loaded),
                Some(next) if !tried.contains(&next.id) && self.step_on(&loaded.tree)? => {}
                Some(Member { barcode, .. }) => {
                    let own = self.noted_member(self.newest.label.id)?;
                    let barcode = own.and_then(|(_, own)| own.next_left).unwrap_or(barcode);
                    info!(barcode, "the newest member is missing");
                    self.in_library()?.missing.get_or_insert(barcode);
                    return Ok(loaded);
                }
                None => return Ok(loaded),
            }
        }
    }

    /// Whether the member with this id is known to hold nothing: it has only a label, or not even that.
    pub(super) fn is_unstarted(&self, id: Uuid) -> bool {
        let spare = self.library.as_ref().and_then(|library| library.spare.as_ref());
        spare.is_some_and(|(_, labelled)| labelled.id == id)
            || self.planned_membership(id).is_some()
    }

    /// Moves to the member before one that has no tree. Fails with `error` if there is none.
    fn step_back(&mut self, error: Error) -> Result<()> {
        let barcode = self.newest.barcode.clone();
        let volume = self.newest()?;
        let labelled = LabelledCartridge::of(volume);
        let data_bytes = volume.capacity()?.remaining_bytes;
        let is_unstarted = volume.is_unstarted()?;
        debug!(barcode, is_unstarted, "a member has no tree; trying the one before it");
        let handle = self.in_library()?.handle.clone();
        let mut earlier = candidates(&*handle, &mut self.drives, labelled.membership.set)?;
        earlier.retain(|(_, other)| other.age_key() < labelled.age_key());
        let by_hand = match self.is_fed_by_hand() {
            true => self.ask_for_earlier(&labelled, &barcode)?,
            false => None,
        };
        if earlier.is_empty() && by_hand.is_none() {
            return Err(error);
        }
        let library = self.library.as_mut().expect("it has just been used");
        if !is_unstarted {
            library.missing.get_or_insert(barcode);
        } else if library.spare.is_none() {
            library.blanks.set_spare(Some((barcode.clone(), data_bytes)));
            library.spare = Some((barcode, labelled));
        }
        let previous = match by_hand {
            Some(previous) => previous,
            None => take_last(&*handle, &mut self.drives, &mut earlier, &mut library.missing)?,
        };
        self.make_newest(previous)
    }

    /// Moves to the member that `tree` names as the next, if that is at hand after all.
    fn step_on(&mut self, tree: &Tree) -> Result<bool> {
        self.note_members(tree)?;
        let number = self.newest.membership.number.next();
        let next = match self.is_fed_by_hand() {
            true => self.ask_for_later(&self.row(number)?.clone())?,
            false => if_available(self.take_member(number))?,
        };
        next.map_or(Ok(false), |next| self.make_newest(next).map(|()| true))
    }
}

/// Erases an encrypted volume called `name` whose format stopped after its labels, since it would keep the
/// name for good. A plain volume's labels reach the tape only with its first commit.
fn erase_interrupted_format(library: &dyn Library, drives: &mut Drives, name: &str) -> Result<()> {
    let mut named = survey(library, drives)?;
    named.retain(|(_, contents)| {
        contents.as_ref().and_then(Contents::labelled).is_some_and(|one| one.name == name)
    });
    let [(barcode, Some(noted @ Contents::Labelled(one)))] = &named[..] else { return Ok(()) };
    if one.is_encrypted
        && let Some(_lock) = library.try_lock(&one.membership.set.to_string())?
        && let Examined::Labelled(mut volume) = examine(library, drives, barcode, Some(noted))?
        && !volume.is_worm()
        && !volume.medium().write_protected
        && volume.has_only_first_labels()?
    {
        info!(barcode, "erasing what an interrupted format has left");
        library.set_note(barcode, &[])?;
        make_blank(library, drives, InDrive { barcode: barcode.clone(), volume: *volume })?;
    }
    Ok(())
}

/// The id of the volume that `name` means.
fn choose(cartridges: &[(String, Option<Contents>)], name: Option<&str>) -> Result<Uuid> {
    let labelled = cartridges.iter().filter_map(|(_, contents)| contents.as_ref()?.labelled());
    let id = name.and_then(|name| Uuid::try_parse(name).ok());
    let mut sets = labelled
        .filter(|one| name.is_none_or(|name| one.name == name) || Some(one.membership.set) == id)
        .map(|one| one.membership.set);
    let first = sets.next().ok_or(Error::NoSuchVolume)?;
    if sets.all(|other| other == first) { Ok(first) } else { Err(Error::SeveralVolumes) }
}

/// The cartridges of the volume `set` that have not been given up, in the order of the log.
fn candidates(library: &dyn Library, drives: &mut Drives, set: Uuid) -> Result<Vec<Candidate>> {
    let mut candidates: Vec<Candidate> = survey(library, drives)?
        .into_iter()
        .filter_map(|(barcode, contents)| Some((barcode, contents?.labelled()?.clone())))
        .filter(|(_, labelled)| labelled.membership.set == set)
        .collect();
    let mut forks = candidates.clone();
    forks.retain(|(_, labelled)| labelled.restarted_after > 0);
    candidates.retain(|(_, labelled)| !forks.iter().any(|(_, fork)| labelled.is_given_up_by(fork)));
    candidates.sort_by_key(|(_, labelled)| labelled.age_key());
    Ok(candidates)
}

/// Loads the last of `candidates` that is what its note says. `missing` is set to the barcode of the
/// first that is found unreadable.
fn take_last(
    library: &dyn Library,
    drives: &mut Drives,
    candidates: &mut Vec<Candidate>,
    missing: &mut Option<String>,
) -> Result<InDrive> {
    let mut failure = Error::NoSuchVolume;
    while let Some((barcode, labelled)) = candidates.pop() {
        if let Some((other, _)) = candidates.last().filter(|(_, other)| other.id == labelled.id) {
            return Err(Error::Duplicated(other.clone(), barcode));
        }
        if let Some(in_drive) = drives.take(labelled.id) {
            return Ok(in_drive);
        }
        let id = labelled.id;
        match examine(library, drives, &barcode, Some(&Contents::Labelled(labelled)))? {
            Examined::Labelled(volume) if volume.label().id == id => {
                return Ok(InDrive { barcode, volume: *volume });
            }
            Examined::Foreign(error @ Error::Newer(_)) => return Err(error),
            Examined::Foreign(error) => {
                missing.get_or_insert_with(|| barcode.clone());
                failure = Error::MemberUnreadable { barcode, cause: error.to_string() };
            }
            // It has been erased. If it was a member, the one before it says so.
            _ => debug!(barcode, "a cartridge is not what the library remembered"),
        }
    }
    Err(failure)
}
