//! Keeping a twin of a set in another library, member for member.
//!
//! The members are mirrored in the order of the log, and each is finished before the next is begun. So a
//! twin that has some member has had all the earlier ones, and one of those that is not in its library is
//! taken to be in a vault.
//!
//! The twin of a reclaimed member is erased only once the twin set has the commit that does without it.
//! That is at the end of a run, or sooner if its cartridge is needed as a blank.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tapecore::{Capacity, Library, LibraryError, Tape};
use tracing::info;
use uuid::Uuid;

use super::contents::{Examined, examine, make_blank, survey};
use super::drives::{Drives, InDrive};
use super::twin::shared_commit;
use super::{BlankCartridge, Contents, LabelledCartridge, Set};
use crate::encryption::Access;
use crate::read::if_available;
use crate::{
    Error, Format, Keyring, Member, MemberNumber, MemberState, Result, Tree, Volume, VolumeKey,
};

/// What a run of [`Set::mirror_to`] or [`Set::mirror_to_library`] has done.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Mirrored {
    /// The bytes of the records that were written and read back.
    pub bytes: u64,
    /// The barcode of each member that has a twin in the library, with that twin's.
    pub pairs: Vec<(String, String)>,
    /// The barcodes of the twins that were erased, since their members have been reclaimed.
    pub freed: Vec<String>,
    /// The barcodes of the members whose twins are not in the library, and are taken to be elsewhere.
    pub elsewhere: Vec<String>,
    /// The barcodes of the offline members without which the twin is not whole.
    pub needs: Vec<String>,
}

/// The library that the twin is in.
struct Target<'a> {
    library: &'a dyn Library,
    drives: Drives,
    /// Its cartridges of this volume, by the ids in their labels.
    twins: BTreeMap<Uuid, (String, LabelledCartridge)>,
    /// The id of the member that was last found or made whole there.
    last_finished: Option<Uuid>,
    report: Mirrored,
}

impl Set {
    /// Makes the cartridge in `twin` a twin of this volume's one cartridge, or brings it up to date. The
    /// volume must have been loaded. `progress` is told the size of each record that is written or read
    /// back.
    ///
    /// Fails with [`Error::NotTwin`], [`Error::TwinDiverged`] or [`Error::TwinAhead`] before it writes
    /// anything. If it is interrupted, the twin is an earlier state of the volume, and another run goes on.
    pub fn mirror_to(&mut self, twin: Tape, mut progress: impl FnMut(u64)) -> Result<Mirrored> {
        if !self.fits_one_twin() {
            return Err(Error::Invalid(
                "the volume is on several cartridges, so its twin needs a library",
            ));
        }
        let (_, bytes) = self.newest()?.mirror_to(twin, &mut progress)?;
        Ok(Mirrored { bytes, ..Mirrored::default() })
    }

    /// Whether it is one cartridge, as [`Set::mirror_to`] needs. That may be a member on its own.
    pub fn fits_one_twin(&self) -> bool {
        !self.is_in_library() || self.members_left().len() == 1 && !self.is_incomplete()
    }

    /// As [`Set::mirror_to`], for each member, onto the blanks of `library`. `tree` is the newest. With
    /// `replaces_missing`, a twin that is not in the library is made again.
    pub fn mirror_to_library(
        &mut self,
        tree: &Tree,
        library: &Arc<dyn Library>,
        replaces_missing: bool,
        mut progress: impl FnMut(u64),
    ) -> Result<Mirrored> {
        self.require_complete()?;
        if self.kind() == Format::Ltfs {
            return Err(Error::Invalid(
                "a library takes no volume of another LTFS; name a cartridge",
            ));
        }
        if tree.successor()?.is_some() {
            return Err(Error::Invalid(
                "a change of cartridge was interrupted; mount the volume once to finish it",
            ));
        }
        let key = self.access()?.map(|access| access.key);
        require_earlier_state(library, tree, key.clone())?;
        let _lock = library.try_lock(&tree.membership().set.to_string())?.ok_or(Error::InUse)?;
        let mut target = Target::of(&**library, tree, key)?;
        let members = self.members_left();
        let has_twin =
            |(_, member): &&(MemberNumber, Member)| target.twins.contains_key(&member.id);
        let last_begun = members.iter().rfind(has_twin).map(|(number, _)| *number);
        for (index, (number, member)) in members.iter().enumerate() {
            let is_earlier = Some(*number) < last_begun;
            let next = self.members.get(&number.next()).map(|next| next.id);
            let twin = target.twins.get(&member.id).cloned();
            if twin.is_none() && is_earlier && !replaces_missing {
                target.report.elsewhere.push(member.barcode.clone());
                continue;
            }
            let is_finished =
                twin.as_ref().is_some_and(|(_, one)| next.is_some() && one.mirrored_before == next);
            if !is_finished {
                match self.member(*number) {
                    Ok(original) => target.mirror(original, next, &mut progress)?,
                    Err(Error::Offline(_)) if is_earlier && twin.is_some() => {}
                    Err(Error::Offline(barcode)) if is_earlier => {
                        target.report.needs.push(barcode);
                        continue;
                    }
                    Err(Error::Offline(_)) => {
                        target.report.needs.extend(self.offline_among(&members[index..])?);
                        break;
                    }
                    Err(error) => return Err(error),
                }
            }
            target.last_finished = Some(member.id);
            target.report.pairs.push((member.barcode.clone(), target.twins[&member.id].0.clone()));
        }
        if target.report.needs.is_empty() {
            target.erase_reclaimed(tree)?;
        }
        Ok(target.report)
    }

    /// The members that have not been reclaimed, oldest first.
    fn members_left(&self) -> Vec<(MemberNumber, Member)> {
        let all = self.members.clone().into_iter();
        all.filter(|(_, member)| member.state != MemberState::Reclaimed).collect()
    }

    fn offline_among(&mut self, members: &[(MemberNumber, Member)]) -> Result<Vec<String>> {
        let located = self.locate_members()?;
        let offline = members.iter().enumerate().filter(|(index, (number, _))| {
            *index == 0 || located[number].1 == super::Availability::Offline
        });
        Ok(offline.map(|(_, (_, member))| member.barcode.clone()).collect())
    }
}

/// Fails unless what `library` has of the volume, if anything, is a state that `tree` has been in.
fn require_earlier_state(
    library: &Arc<dyn Library>,
    tree: &Tree,
    key: Option<VolumeKey>,
) -> Result<()> {
    let id = tree.membership().set.to_string();
    let loaded = Set::open(library.clone(), Some(&id)).and_then(|mut twin| {
        if twin.newest.key_slots.as_ref() != key.as_ref().map(|key| &key.slots) {
            return Err(Error::NotTwin);
        }
        twin.unlock(&Keyring::with_keys(key))?;
        twin.load_even_unfinished(Volume::load)
    });
    let twin = match loaded {
        Err(Error::NoSuchVolume | Error::NoIndex) => return Ok(()),
        loaded => loaded?.tree,
    };
    shared_commit(tree, &twin)?;
    if twin.generation() > tree.generation() { Err(Error::TwinAhead) } else { Ok(()) }
}

impl<'a> Target<'a> {
    fn of(library: &'a dyn Library, tree: &Tree, key: Option<VolumeKey>) -> Result<Self> {
        let mut drives = Drives::default();
        drives.access = key.map(|key| (tree.membership().set, Access::new(key)));
        let mut twins = BTreeMap::new();
        for (barcode, contents) in survey(library, &mut drives)? {
            match contents {
                Some(Contents::Labelled(one)) if one.membership.set == tree.membership().set => {
                    twins.entry(one.id).or_insert((barcode, one));
                }
                Some(Contents::Labelled(other)) if other.name == tree.label().name => {
                    return Err(Error::NameTaken);
                }
                _ => {}
            }
        }
        Ok(Self { library, drives, twins, last_finished: None, report: Mirrored::default() })
    }

    /// Brings the twin of `original` up to date. `next` is the id of the member after it, if it is full.
    fn mirror(
        &mut self,
        original: &mut Volume,
        next: Option<Uuid>,
        progress: &mut dyn FnMut(u64),
    ) -> Result<()> {
        let id = original.label().id;
        let (barcode, tape) = match self.load_twin(id)? {
            Some(InDrive { barcode, volume }) => (barcode, volume.into_tape()),
            None => self.take_blank(original)?,
        };
        info!(member = %original.membership().number, twin = barcode, "mirroring a member");
        // Without a note, the cartridge is looked at again if this is interrupted.
        self.library.set_note(&barcode, &[])?;
        let (twin, bytes) = original.mirror_to(tape, progress)?;
        self.report.bytes += bytes;
        let labelled = LabelledCartridge { mirrored_before: next, ..LabelledCartridge::of(&twin) };
        Contents::Labelled(labelled.clone()).remember(self.library, &barcode);
        self.twins.insert(id, (barcode, labelled));
        Ok(())
    }

    /// None if there is no such twin, or its cartridge has turned out to be blank or another.
    fn load_twin(&mut self, id: Uuid) -> Result<Option<InDrive>> {
        let Some((barcode, labelled)) = self.twins.get(&id).cloned() else { return Ok(None) };
        match examine(
            self.library,
            &mut self.drives,
            &barcode,
            Some(&Contents::Labelled(labelled)),
        )? {
            Examined::Labelled(volume) if volume.label().id == id => {
                Ok(Some(InDrive { barcode, volume: *volume }))
            }
            Examined::Foreign(error) => {
                Err(Error::MemberUnreadable { barcode, cause: error.to_string() })
            }
            _ => Ok(None),
        }
    }

    fn take_blank(&mut self, original: &mut Volume) -> Result<(String, Tape)> {
        if let Some(blank) = self.find_blank(original)? {
            return Ok(blank);
        }
        // The original may have made its own room by reclaiming, which the twin so far knows of.
        if let Some(id) = self.last_finished
            && let Some(tree) =
                self.load_twin(id)?.map(|mut last| last.volume.load()).transpose()?
        {
            self.erase_reclaimed(&tree.tree)?;
        }
        self.find_blank(original)?.ok_or(Error::NoBlank)
    }

    /// Loads the blank that suits best: one that can follow `original` until that is full, and is WORM if
    /// that is.
    fn find_blank(&mut self, original: &mut Volume) -> Result<Option<(String, Tape)>> {
        let capacity = original.capacity()?;
        // Both figures are estimates, and a twin has fewer partly filled data sets than its original.
        let holds = |blank: &BlankCartridge, bytes: u64| blank.data_bytes >= bytes - bytes / 16;
        let mut blanks = Vec::new();
        for (barcode, contents) in survey(self.library, &mut self.drives)? {
            if let Some(Contents::Blank(blank)) = contents
                && (holds(&blank, capacity.used_bytes())
                    || capacity.total_bytes >= Capacity::UNKNOWN_BYTES)
            {
                blanks.push((barcode, blank));
            }
        }
        blanks.sort_by_key(|(_, blank)| {
            (!holds(blank, capacity.total_bytes), blank.is_worm != original.is_worm())
        });
        for (barcode, blank) in blanks {
            let mut tape = match examine(
                self.library,
                &mut self.drives,
                &barcode,
                Some(&Contents::Blank(blank)),
            ) {
                Ok(Examined::Blank(tape, _)) => *tape,
                Ok(_) | Err(Error::Library(LibraryError::InUse(_) | LibraryError::Absent(_))) => {
                    continue;
                }
                Err(error) => return Err(error),
            };
            if !tape.medium()?.write_protected && original.objection_to_twin(&mut tape)?.is_none() {
                return Ok(Some((barcode, tape)));
            }
        }
        Ok(None)
    }

    /// Erases the twins of the members that `tree` has as reclaimed. The twin set must have all of `tree`.
    fn erase_reclaimed(&mut self, tree: &Tree) -> Result<()> {
        let members = tree.members()?.into_iter().map(|(_, member)| member);
        let reclaimed: BTreeSet<_> = members
            .filter(|member| member.state == MemberState::Reclaimed)
            .map(|member| member.id)
            .collect();
        for id in reclaimed {
            let Some(mut twin) = if_available(self.load_twin(id))?.flatten() else { continue };
            let volume = &mut twin.volume;
            // What another LTFS has written there is in no tree of the set, and would be lost.
            if volume.is_worm()
                || volume.medium().write_protected
                || volume.label().ltfs && volume.survey_dual(false)?
            {
                continue;
            }
            info!(twin = twin.barcode, "erasing the twin of a reclaimed member");
            self.library.set_note(&twin.barcode, &[])?;
            self.report.freed.push(twin.barcode.clone());
            make_blank(self.library, &mut self.drives, twin)?;
            self.twins.remove(&id);
        }
        Ok(())
    }
}
