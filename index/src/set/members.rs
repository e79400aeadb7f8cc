//! Loading the members of a set, and describing them.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use tapecore::Block;
use tracing::info;

use super::contents::{look_again, survey};
use super::drives::InDrive;
use super::finding::Inventory;
use super::names::lasting_name;
use super::{Contents, LabelledCartridge, Newest, Set};
use crate::read::Members;
use crate::{
    Error, Format, Generation, Landmark, Loaded, Member, MemberNumber, MemberState, Result, Tree,
    Usage, Volume,
};

/// Whether a member can be read now.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Availability {
    /// Its cartridge is at hand.
    Online,
    /// Its cartridge is somewhere else.
    Offline,
    /// It has been reclaimed, and what it held is gone.
    Reclaimed,
}

/// A member of a set, and what a tree has on it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MemberStatus {
    /// Its place in the set.
    pub number: MemberNumber,
    /// Its row in the table of members, with the barcode and the serial number that it has now.
    pub member: Member,
    /// Whether it can be read.
    pub availability: Availability,
    /// Its live and dead file data.
    pub usage: Usage,
}

impl Members for Set {
    fn member(&mut self, number: MemberNumber) -> Result<&mut Volume> {
        Set::member(self, number)
    }

    fn has_twin(&self) -> bool {
        self.twin.is_some()
    }

    fn read_any_block(&mut self, block: Block) -> Result<Option<Vec<u8>>> {
        self.read_block(block)
    }
}

impl Set {
    /// Takes over the table of members from `tree`, the newest.
    pub(super) fn note_members(&mut self, tree: &Tree) -> Result<()> {
        self.has_grown = tree.is_set() || self.newest.membership.number != MemberNumber::FIRST;
        self.members = tree.members()?.into_iter().collect();
        self.last_commits = tree.last_commits()?;
        let number = self.newest.membership.number;
        if !self.members.contains_key(&number) {
            let serial = self.newest()?.serial().to_owned();
            let Newest { barcode, label, membership, .. } = &self.newest;
            let only = Member::open(label.id, &lasting_name(barcode, label, *membership), &serial);
            self.members.insert(number, only);
        }
        Ok(())
    }

    /// The member with this number, in a drive. If it cannot be had, the error
    /// [says so](Error::is_member_unavailable).
    pub fn member(&mut self, number: MemberNumber) -> Result<&mut Volume> {
        let id = self.id_of(number)?;
        if !self.drives.has(id) {
            let in_drive = self.take_member(number)?;
            self.drives.add(in_drive);
        }
        Ok(self.drives.loaded(id).expect("it has just been loaded"))
    }

    /// As [`Set::member`], but [`Volume::end`] is then the end of all that is recorded on it. For a
    /// full member it is otherwise where the file data ends.
    pub fn whole_member(&mut self, number: MemberNumber) -> Result<&mut Volume> {
        let is_full = number != self.newest.membership.number;
        let volume = self.member(number)?;
        if is_full {
            volume.leave_end();
            volume.find_end()?;
        }
        Ok(volume)
    }

    /// Whether the member with this number is in a drive, so that reading it takes no load.
    pub fn is_loaded(&self, number: MemberNumber) -> bool {
        self.id_of(number).is_ok_and(|id| self.drives.has(id))
    }

    /// The members that are in drives.
    pub fn loaded_members(&self) -> Vec<MemberNumber> {
        self.drives.member_numbers()
    }

    fn id_of(&self, number: MemberNumber) -> Result<uuid::Uuid> {
        if number == self.newest.membership.number {
            return Ok(self.newest.label.id);
        }
        match self.row(number)? {
            Member { state: MemberState::Reclaimed, barcode, .. } => {
                Err(Error::Reclaimed(barcode.clone()))
            }
            member => Ok(member.id),
        }
    }

    pub(super) fn row(&self, number: MemberNumber) -> Result<&Member> {
        let unknown =
            || Error::Malformed(format!("member {number} is not in the table of members"));
        self.members.get(&number).ok_or_else(unknown)
    }

    /// Takes a member with its drive, loading it if need be.
    pub(super) fn take_member(&mut self, number: MemberNumber) -> Result<InDrive> {
        let id = self.id_of(number)?;
        if let Some(in_drive) = self.drives.take(id) {
            return Ok(in_drive);
        }
        if number == self.newest.membership.number {
            let member = Member::open(id, &self.newest.barcode, "");
            let in_drive = self.load_cartridge_of(&member, None)?;
            // Passing through the drives gives it back what it knew when it was parked.
            self.drives.add(in_drive);
            return Ok(self.drives.take(id).expect("it has just been added"));
        }
        let member = self.row(number)?.clone();
        if let Some(cause) = self.unreadable.get(&number) {
            return Err(Error::MemberUnreadable { barcode: member.barcode, cause: cause.clone() });
        }
        let last_commit = self.last_commits.get(&number).copied();
        let mut in_drive = self.load_cartridge_of(&member, last_commit).inspect_err(|error| {
            if let Error::MemberUnreadable { cause, .. } = error {
                info!(member = %number, %error, "a member is unreadable");
                self.unreadable.insert(number, cause.clone());
            }
        })?;
        in_drive.volume.assume_end(member.data_end);
        Ok(in_drive)
    }

    /// The barcode and the note of the cartridge that the library knows to bear the label `id`.
    pub(super) fn noted_member(
        &self,
        id: uuid::Uuid,
    ) -> Result<Option<(String, LabelledCartridge)>> {
        let Some(library) = &self.library else { return Ok(None) };
        Ok(library.handle.inventory()?.into_iter().find_map(|holding| {
            let labelled =
                Contents::noted(&holding)?.labelled().filter(|one| one.id == id)?.clone();
            Some((holding.barcode, labelled))
        }))
    }

    /// Whether loading a member that was offline is worth another try. It loads nothing.
    pub fn may_be_at_hand(&self, number: MemberNumber) -> bool {
        let inventory = self.library.as_ref().and_then(|library| library.handle.inventory().ok());
        let (Some(inventory), Ok(member)) = (inventory, self.row(number)) else { return false };
        inventory.iter().any(|held| held.note.is_none())
            || Inventory::of(inventory).candidates(member).next().is_some()
    }

    /// The members whose cartridges are at hand, and held no label when they were last loaded. This
    /// loads nothing.
    pub fn known_unreadable(&self) -> Result<BTreeSet<MemberNumber>> {
        let mut numbers: BTreeSet<_> = self.unreadable.keys().copied().collect();
        let Some(library) = &self.library else { return Ok(numbers) };
        let inventory = Inventory::of(library.handle.inventory()?);
        for (&number, member) in &self.members {
            if member.state != MemberState::Reclaimed && inventory.has_lost_its_label(member) {
                numbers.insert(number);
            }
        }
        Ok(numbers)
    }

    /// See [`Volume::read_block`]. It loads the member that holds the block, and then if need be its
    /// [twin](Set::load_with_twin).
    pub fn read_block(&mut self, block: Block) -> Result<Option<Vec<u8>>> {
        if self.twin.is_some() {
            return self.read_block_of_either(block);
        }
        self.member(MemberNumber::of(block))?.read_block(block)
    }

    /// Each member with its availability, and with the barcode that it has now. It loads only those
    /// cartridges that nobody has looked at yet.
    pub fn locate_members(&mut self) -> Result<BTreeMap<MemberNumber, (Member, Availability)>> {
        let mut inventory = Vec::new();
        if let Some(library) = &self.library {
            survey(&*library.handle, &mut self.drives)?;
            let noted = Inventory::of(library.handle.inventory()?);
            let mut kept = self.members.values().filter(|one| one.state != MemberState::Reclaimed);
            if kept.any(|member| noted.candidates(member).next().is_none()) {
                look_again(&*library.handle, &mut self.drives)?;
            }
            inventory = library.handle.inventory()?;
        }
        let inventory = Inventory::of(inventory);
        let locate = |(&number, member): (&MemberNumber, &Member)| {
            let found = inventory.candidates(member).next();
            let availability = match found {
                _ if member.state == MemberState::Reclaimed => Availability::Reclaimed,
                None if self.is_fed_by_hand() && !self.declined.contains_key(&member.id) => {
                    Availability::Online
                }
                None if number != self.newest.membership.number => Availability::Offline,
                _ => Availability::Online,
            };
            let found = found.filter(|_| availability == Availability::Online);
            let barcode = found.unwrap_or(&member.barcode).clone();
            // The row has the serial number of the cartridge that was first written, and this may be its twin.
            let labelled = found.and_then(|barcode| inventory.noted(barcode)?.labelled());
            let serial = labelled.map_or(&member.serial, |labelled| &labelled.serial).clone();
            (number, (Member { barcode, serial, ..member.clone() }, availability))
        };
        let mut located: BTreeMap<_, _> = self.members.iter().map(locate).collect();
        for (number, barcode) in self.members_in_twin()? {
            if let Some((member, availability @ Availability::Offline)) = located.get_mut(&number) {
                member.barcode = barcode;
                *availability = Availability::Online;
            }
        }
        Ok(located)
    }

    /// Every member that the set has had, oldest first, with what `tree` has on it. `tree` may be of
    /// any generation.
    pub fn members(&mut self, tree: &Tree) -> Result<Vec<MemberStatus>> {
        let usage = tree.usage_by_member()?;
        let describe = |(number, (member, availability))| MemberStatus {
            number,
            member,
            availability,
            usage: usage.get(&number).copied().unwrap_or_default(),
        };
        Ok(self.locate_members()?.into_iter().map(describe).collect())
    }

    /// How much tape the full members take, leaving out those that have been reclaimed.
    pub fn full_members_bytes(&self) -> u64 {
        let earlier = self.members.range(..self.newest.membership.number).map(|(_, member)| member);
        let full = earlier.filter(|member| member.state == MemberState::Full);
        full.fold(0, |sum, member| sum.saturating_add(member.used_bytes))
    }

    /// See [`Volume::history`].
    pub fn history(&mut self, tree: &Tree) -> Result<Vec<(Generation, Landmark)>> {
        if self.has_grown && tree.is_set() { tree.history() } else { self.newest()?.history(tree) }
    }

    /// The barcode of the member on which a generation was committed.
    pub fn barcode_of(&self, landmark: &Landmark) -> Option<&str> {
        Some(&self.members.get(&MemberNumber::of(landmark.block))?.barcode)
    }

    /// Whether a generation needed a member that has been reclaimed. Some of its files are then
    /// gone, or all of it if it was committed there.
    pub fn lacks_reclaimed(&self, generation: Generation, landmark: &Landmark) -> bool {
        let own = MemberNumber::of(landmark.block);
        self.members.range(..=own).any(|(&number, member)| {
            member.state == MemberState::Reclaimed
                && (number == own || member.needed_by().contains(&generation))
        })
    }

    /// See [`Volume::load_generation`]. It loads the member on which the generation was committed.
    pub fn load_generation(&mut self, newest: &Tree, generation: Generation) -> Result<Loaded> {
        let own = self.load_own_generation(newest, generation);
        self.complete_generation(newest, generation, own)
    }

    fn load_own_generation(&mut self, newest: &Tree, generation: Generation) -> Result<Loaded> {
        let history = if newest.is_set() { newest.history()? } else { Vec::new() };
        let landmark = history.iter().find(|(known, _)| *known == generation);
        let number = landmark.map(|(_, landmark)| MemberNumber::of(landmark.block));
        let volume = match number.filter(|&number| number != self.newest.membership.number) {
            Some(number) if generation != newest.generation() => {
                let volume = self.member(number)?;
                volume.find_end()?;
                volume
            }
            _ => self.newest()?,
        };
        volume.load_generation(newest, generation)
    }

    /// As [`Set::load_generation`], where `newest` may have changes that are not committed. They are
    /// not in the result, even if it is the newest generation.
    pub fn load_committed(&mut self, newest: &Tree, generation: Generation) -> Result<Loaded> {
        if generation != newest.generation() || self.kind() == Format::Ltfs {
            return self.load_generation(newest, generation);
        }
        if !newest.has_changed_since_commit() {
            let mut tree = newest.clone();
            tree.drop_orphans()?;
            return Ok(Loaded { tree, findings: Vec::new() });
        }
        let number = MemberNumber::of(newest.chain.landmark.block);
        self.whole_member(number)?.replay_generation(newest, generation)
    }
}
