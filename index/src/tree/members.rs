//! The table of members: every cartridge that a set has been written on.
//!
//! The commit that ends a member adds a row for the next one. So a tree whose table goes on past
//! its own cartridge is not the newest, and says which cartridge to look for.
//!
//! Each row also records which generations need the member. Nothing is added to a member once it is
//! full, so they form one run, which ends when the last of its extents is dropped from the tree.
//! Reclaiming uses that to spare recent generations without having to load any of them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use serde::{Deserialize, Serialize};
use tapecore::Block;
use uuid::Uuid;

use super::page::Field;
use super::table::AnyTable;
use super::{Extent, InodeNumber, Tree};
use crate::{Address, Error, Generation, Label, Landmark, MemberNumber, Membership, Result};

/// The longest barcode or serial number that a row may have.
const MAX_TEXT_BYTES: usize = 128;

/// A cartridge of a set.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Member {
    /// The id in its label, by which it is found whatever its barcode.
    pub id: Uuid,
    /// Its barcode when it joined the set, or when it was reclaimed.
    pub barcode: String,
    /// The serial number in its cartridge memory. May be empty.
    pub serial: String,
    /// Whether it is still written to, and whether it still holds anything.
    pub state: MemberState,
    /// Once it is full, the block on it at which its file data ends.
    pub data_end: Block,
    /// Once it is full, how much of its tape is used.
    pub used_bytes: u64,
    /// How much file data the set had committed before it.
    pub(crate) data_bytes_before: u64,
    /// The first generation that was committed on it.
    pub(crate) first_generation: Generation,
    /// The last generation to drop one of its extents, or else the one after its last commit.
    pub(crate) last_dropped: Generation,
    /// While it is open, the files that were being written when the member before it filled.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) continued_files: Vec<InodeNumber>,
}

/// The stages of a member's life, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum MemberState {
    /// The log ends on it.
    Open,
    /// The log goes on on the next member.
    Full,
    /// Nothing on it is in use, and its cartridge may have been erased.
    Reclaimed,
}

impl Member {
    /// The most files that a row lists as continued, which keeps it within a page.
    pub(crate) const MAX_CONTINUED_FILES: usize = 4096;

    /// The row of a cartridge that the log has only just reached.
    pub(crate) fn open(id: Uuid, barcode: &str, serial: &str) -> Self {
        Self {
            id,
            barcode: barcode.to_owned(),
            serial: serial.to_owned(),
            state: MemberState::Open,
            data_end: Block(0),
            used_bytes: 0,
            data_bytes_before: 0,
            first_generation: Generation(1),
            last_dropped: Generation(0),
            continued_files: Vec::new(),
        }
    }

    /// The generations that need it, if the newest has no extent on it.
    pub(crate) fn needed_by(&self) -> Range<Generation> {
        self.first_generation..self.last_dropped
    }
}

impl Field for Member {
    fn weight(&self) -> usize {
        80 + self.barcode.len() + self.serial.len() + 9 * self.continued_files.len()
    }

    fn is_valid(&self) -> bool {
        let is_printable =
            |text: &String| text.len() <= MAX_TEXT_BYTES && !text.contains(char::is_control);
        is_printable(&self.barcode)
            && is_printable(&self.serial)
            && MemberNumber::of(self.data_end) == MemberNumber::FIRST
            && self.used_bytes < 1 << 60
            && self.continued_files.len() <= Self::MAX_CONTINUED_FILES
    }
}

impl Tree {
    /// The id of the whole volume, and the place in it of the cartridge that this tree is from.
    pub fn membership(&self) -> Membership {
        self.membership
    }

    /// Whether the volume has outgrown its first cartridge.
    pub fn is_set(&self) -> bool {
        self.members.rows() > 0
    }

    /// The members of the set, oldest first. There are none for a volume of one cartridge.
    pub fn members(&self) -> Result<Vec<(MemberNumber, Member)>> {
        self.members.scan(MemberNumber::FIRST, |_| true).collect()
    }

    /// The members that hold some of a file's bytes, or may: see [`Tree::unfinished_files`].
    pub fn members_of(&self, number: InodeNumber) -> Result<BTreeSet<MemberNumber>> {
        let mut members = self.members_under(number, 0..u64::MAX)?;
        members
            .extend(self.unfinished_files.contains(&number).then(|| self.membership.number.next()));
        Ok(members)
    }

    /// In the tree of a member that was loaded without the next, the files that were being written
    /// when it filled. They may be longer than this tree says.
    pub fn unfinished_files(&self) -> &BTreeSet<InodeNumber> {
        &self.unfinished_files
    }

    /// Fails with [`Error::Offline`] if the file is one of [`Tree::unfinished_files`].
    pub fn require_finished(&self, number: InodeNumber) -> Result<()> {
        if !self.unfinished_files.contains(&number) {
            return Ok(());
        }
        Err(Error::Offline(self.successor()?.map(|next| next.barcode).unwrap_or_default()))
    }

    fn members_under(
        &self,
        number: InodeNumber,
        range: Range<u64>,
    ) -> Result<BTreeSet<MemberNumber>> {
        self.extents(number, range)?.map(|row| Ok(MemberNumber::of(row?.1.block))).collect()
    }

    pub(crate) fn member(&self, number: MemberNumber) -> Result<Option<Member>> {
        self.members.get(&number)
    }

    /// The member on which the log goes on, if this tree's cartridge is not the last.
    pub(crate) fn successor(&self) -> Result<Option<Member>> {
        self.member(self.membership.number.next())
    }

    /// The commit that ended each member, unless that commit is lost.
    pub(crate) fn last_commits(&self) -> Result<BTreeMap<MemberNumber, (Generation, Landmark)>> {
        let mut commits = BTreeMap::new();
        for pair in self.members()?.windows(2) {
            let (number, next) = (pair[0].0, &pair[1].1);
            let generation = Generation(next.first_generation.0.saturating_sub(1));
            let landmark = if generation == self.generation() {
                Some(self.chain.landmark)
            } else {
                self.history.get(&generation)?.map(|row| row.landmark())
            };
            let landmark = landmark.filter(|landmark| !landmark.lost);
            commits.extend(landmark.map(|landmark| (number, (generation, landmark))));
        }
        Ok(commits)
    }

    /// Records that the next commit is the last on this cartridge, whose row is `own`, and that the
    /// log goes on on `next`. All file data must have its extents, and end before `end`.
    pub(crate) fn end_member(&mut self, own: Member, next: Member, end: Block) -> Result<()> {
        let Address { member: number, block: data_end } = Address::of(end);
        assert_eq!(number, self.membership.number, "a member's last commit is written on it");
        let after = self.next_generation.next();
        self.members.put(
            number,
            Member {
                state: MemberState::Full,
                data_end,
                last_dropped: after,
                continued_files: Vec::new(),
                ..own
            },
        )?;
        let data_bytes_before = self.totals.data_bytes;
        self.members
            .put(number.next(), Member { data_bytes_before, first_generation: after, ..next })
    }

    /// Makes later log entries bear the label of another member.
    pub(crate) fn move_to(&mut self, label: &Label, membership: Membership) {
        assert_eq!(label.block_bytes, self.label.block_bytes, "extents depend on the block size");
        self.label = label.clone();
        self.membership = membership;
        self.stint = None;
        self.set_unfinished_files([]);
    }

    /// Moves on to the member that `copy`, a copy of this tree as last committed, has been moved to
    /// by [`Set::start_successor`](crate::Set::start_successor). Uncommitted changes stay.
    pub fn follow(&mut self, copy: &Self) {
        assert_eq!(self.head(), copy.head(), "no commit is made during a change of member");
        self.move_to(&copy.label, copy.membership);
        self.chain = copy.chain.clone();
        self.stint = copy.stint;
    }

    /// Marks a full member as reclaimed, with the barcode of the cartridge that is to be erased.
    /// Fails if any file still has an extent on it.
    pub(crate) fn mark_reclaimed(&mut self, number: MemberNumber, barcode: &str) -> Result<()> {
        let member = self.member(number)?.filter(|member| member.state == MemberState::Full);
        let member = member.ok_or(Error::Invalid("only a full member can be reclaimed"))?;
        if !self.extents_on(number)?.is_empty() {
            return Err(Error::Invalid("a member that is in use cannot be reclaimed"));
        }
        let barcode = barcode.to_owned();
        self.members.put(number, Member { state: MemberState::Reclaimed, barcode, ..member })
    }

    /// Every extent on one member, with its file and its offset there.
    pub(crate) fn extents_on(
        &self,
        member: MemberNumber,
    ) -> Result<Vec<(Extent, InodeNumber, u64)>> {
        let mut extents = Vec::new();
        for row in self.extents.scan((InodeNumber::ROOT, 0), |_| true) {
            let ((number, offset), extent) = row?;
            if MemberNumber::of(extent.block) == member {
                extents.push((extent, number, offset));
            }
        }
        Ok(extents)
    }

    /// Records that the next generation no longer has the extents in `range` of a file.
    pub(super) fn note_dropped(&mut self, file: InodeNumber, range: Range<u64>) -> Result<()> {
        if !self.is_set() {
            return Ok(());
        }
        let last_dropped = self.next_generation;
        for number in self.members_under(file, range)? {
            if let Some(member) = self.members.get(&number)?
                && member.state == MemberState::Full
                && member.last_dropped < last_dropped
            {
                self.members.put(number, Member { last_dropped, ..member })?;
            }
        }
        Ok(())
    }
}
