//! Reading from a twin whatever a set cannot give itself.
//!
//! A twin has the same records at the same addresses, as far as it has come. So a block that is damaged or
//! offline is simply read there. The two histories are compared first, and the twin is used only up to the
//! last commit that both have: beyond that, it may have other data at the same addresses.
//!
//! If the set's own index is not whole, the tree comes from the twin, or failing that from one replay of
//! both logs. Whichever has the tree, or the longer log, is then read first, and nothing is written.

use std::collections::BTreeSet;

use tapecore::Block;
use tracing::{debug, info};

use super::{Availability, Set};
use crate::read::if_available;
use crate::{Error, Finding, Format, Generation, Landmark, Loaded, MemberNumber, Result, Tree};

pub struct Twin {
    set: Set,
    /// It is read only below this address.
    limit: Block,
    /// Whether the tree is not simply that of the set that was named.
    pub has_given_tree: bool,
    /// The members that it is standing in for whole.
    standing_in: BTreeSet<MemberNumber>,
    blocks_read: u64,
}

/// The newest commit that two trees of one volume both have. Fails if they have diverged.
pub(super) fn shared_commit(one: &Tree, other: &Tree) -> Result<Option<(Generation, Landmark)>> {
    let others = other.history()?;
    for (generation, own) in one.history()?.into_iter().rev().filter(|(_, own)| !own.lost) {
        let found = others.binary_search_by_key(&generation, |(known, _)| *known);
        match found.map(|index| others[index].1) {
            Ok(theirs) if theirs.lost => {}
            Ok(theirs) if (theirs.time, theirs.block) == (own.time, own.block) => {
                return Ok(Some((generation, own)));
            }
            Ok(_) => return Err(Error::TwinDiverged),
            Err(_) => {}
        }
    }
    Ok(None)
}

fn is_whole(loaded: &Loaded) -> bool {
    loaded.losses().next().is_none()
}

/// Whether `other` is whole, and has all that `own` has or is known to lack.
fn makes_up_for(other: &Loaded, own: &Loaded) -> bool {
    let lacks_later = own
        .losses()
        .any(|loss| matches!(loss, Finding::DamagedAfter(_) | Finding::NewestMissing(_)));
    is_whole(other) && other.tree.generation().0 >= own.tree.generation().0 + u64::from(lacks_later)
}

/// Turns the failure of a load for damage into None.
fn unless_damaged(loaded: Result<Loaded>) -> Result<Option<Loaded>> {
    match loaded {
        Err(Error::NoIndex | Error::Malformed(_) | Error::NoSuchGeneration(_)) => Ok(None),
        loaded => if_available(loaded),
    }
}

impl Set {
    /// As [`Set::load`], and from then on reads from `twin` any block that is damaged or offline. `twin` has
    /// been made by [`Set::mirror_to`] or is this set's original, and may be behind or ahead.
    ///
    /// Fails with [`Error::NotTwin`] or [`Error::TwinDiverged`] if it cannot be trusted.
    pub fn load_with_twin(&mut self, mut twin: Self) -> Result<Loaded> {
        if twin.membership().set != self.membership().set {
            return Err(Error::NotTwin);
        }
        if twin.newest.key_slots != self.newest.key_slots {
            return Err(Error::OtherKey);
        }
        let mut own = unless_damaged(self.load())?;
        let mut other = unless_damaged(twin.load())?;
        if self.kind() != twin.kind() {
            return Err(Error::TwinDiverged);
        }
        if let Some((own, other)) =
            own.as_ref().zip(other.as_ref()).filter(|_| self.kind() != Format::Ltfs)
        {
            shared_commit(&own.tree, &other.tree)?;
        }
        let mut merged = None;
        let mut is_swapped = false;
        if !own.as_ref().is_some_and(is_whole) {
            is_swapped = other
                .as_ref()
                .is_some_and(|other| own.as_ref().is_none_or(|own| makes_up_for(other, own)));
            if !is_swapped || !other.as_ref().is_some_and(is_whole) {
                let newest_known =
                    own.iter().chain(&other).map(|loaded| loaded.tree.generation()).max();
                merged = self.replay_both(&mut twin, self.membership().number, None)?;
                merged.take_if(|merged| {
                    !is_whole(merged) || Some(merged.tree.generation()) < newest_known
                });
            }
            if merged.is_some() {
                is_swapped = twin.newest()?.end() > self.newest()?.end();
            }
        }
        let problems: Vec<_> =
            own.iter().flat_map(Loaded::losses).map(Finding::to_string).collect();
        if is_swapped {
            std::mem::swap(self, &mut twin);
            std::mem::swap(&mut own, &mut other);
        }
        let has_given_tree = is_swapped || merged.is_some();
        let mut loaded = merged.or(own).ok_or(Error::NoIndex)?;
        if has_given_tree {
            let problem = problems.into_iter().next().unwrap_or_else(|| Error::NoIndex.to_string());
            loaded.findings.push(Finding::IndexFromTwin(problem));
            self.note_members(&loaded.tree)?;
        }
        let limit =
            self.shared_blocks(&loaded.tree, &mut twin, other.as_ref().map(|other| &other.tree))?;
        for access in [self.access()?, twin.access()?].iter().flatten() {
            access.note_writers(&loaded.tree, Block::UNKNOWN)?;
        }
        info!(%limit, has_given_tree, is_swapped, "reading with a twin");
        self.twin = Some(Box::new(Twin {
            set: twin,
            limit,
            has_given_tree,
            standing_in: BTreeSet::new(),
            blocks_read: 0,
        }));
        Ok(loaded)
    }

    /// The address below which `twin`, whose own tree is `theirs`, has the data that `tree` means.
    fn shared_blocks(
        &mut self,
        tree: &Tree,
        twin: &mut Self,
        theirs: Option<&Tree>,
    ) -> Result<Block> {
        if self.kind() == Format::Ltfs {
            let is_same = theirs.is_some_and(|theirs| theirs.generation() == tree.generation());
            return if is_same { Ok(Block::UNKNOWN) } else { Err(Error::TwinDiverged) };
        }
        let end = self.newest()?.end();
        let shared = theirs.map(|theirs| shared_commit(tree, theirs)).transpose()?.flatten();
        Ok(match shared {
            Some((generation, _)) if generation == tree.generation() => end,
            // Damage may hide the twin's last commits. Two logs that agree and end at one block are one.
            _ if twin.newest()?.end() == end => end,
            Some((_, landmark)) => landmark.block,
            None => Block(0),
        })
    }

    /// Replays the member `number` from the log entries that are whole on either side. None if one lacks it.
    fn replay_both(
        &mut self,
        twin: &mut Self,
        number: MemberNumber,
        until: Option<(Generation, Landmark)>,
    ) -> Result<Option<Loaded>> {
        if self.kind() == Format::Ltfs
            || number != twin.membership().number && !twin.members.contains_key(&number)
        {
            return Ok(None);
        }
        let (Some(own), Some(other)) =
            (if_available(self.member(number))?, if_available(twin.member(number))?)
        else {
            return Ok(None);
        };
        debug!(member = %number, "replaying the logs of both twins");
        let merged = unless_damaged(own.replay_with_twin(other, until))?;
        // The end of a member is not the end of the set.
        let goes_on = |merged: &Loaded| merged.tree.successor().is_ok_and(|next| next.is_some());
        Ok(merged.filter(|merged| until.is_some() || !goes_on(merged)))
    }

    /// Loads an earlier generation with the twin's help, if `own` is not all of it.
    pub(super) fn complete_generation(
        &mut self,
        newest: &Tree,
        generation: Generation,
        own: Result<Loaded>,
    ) -> Result<Loaded> {
        let Some(mut twin) = self.twin.take_if(|_| !own.as_ref().is_ok_and(is_whole)) else {
            return own;
        };
        let mut load = || {
            let commit = newest.history()?.into_iter().find(|(known, _)| *known == generation);
            let Some(commit) = commit.filter(|(_, landmark)| landmark.block <= twin.limit) else {
                return Ok(None);
            };
            match unless_damaged(twin.set.load_generation(newest, generation))?.filter(is_whole) {
                None => {
                    self.replay_both(&mut twin.set, MemberNumber::of(commit.1.block), Some(commit))
                }
                loaded => Ok(loaded),
            }
        };
        let other = load();
        self.twin = Some(twin);
        other?
            .filter(|other| is_whole(other) && other.tree.generation() == generation)
            .map_or(own, Ok)
    }

    /// As [`Set::read_block`], for a set that has a twin.
    pub(super) fn read_block_of_either(&mut self, block: Block) -> Result<Option<Vec<u8>>> {
        let number = MemberNumber::of(block);
        let is_known_away =
            self.twin.as_ref().is_some_and(|twin| twin.standing_in.contains(&number));
        if is_known_away && let Ok(record) = self.read_from_twin(block) {
            return Ok(record);
        }
        let failure = match self.member(number).and_then(|volume| volume.read_block(block)) {
            Err(error)
                if error.is_member_unavailable() || matches!(error, Error::Unreadable(_)) =>
            {
                error
            }
            record => return record,
        };
        let record = self.read_from_twin(block);
        if let Some(twin) =
            self.twin.as_mut().filter(|_| record.is_ok() && failure.is_member_unavailable())
        {
            twin.standing_in.insert(number);
        }
        record.map_err(|error| if error.is_member_unavailable() { failure } else { error })
    }

    fn read_from_twin(&mut self, block: Block) -> Result<Option<Vec<u8>>> {
        let twin = self.twin.as_mut().expect("the caller has looked");
        let number = MemberNumber::of(block);
        if block >= twin.limit
            || number != twin.set.membership().number && !twin.set.members.contains_key(&number)
        {
            return Err(Error::Offline(String::new()));
        }
        let record = twin.set.read_block(block)?;
        twin.blocks_read += 1;
        Ok(record)
    }

    /// The members of which the twin has all that is needed at hand, with their barcodes there.
    pub(super) fn members_in_twin(&mut self) -> Result<Vec<(MemberNumber, String)>> {
        let Some(twin) = &mut self.twin else { return Ok(Vec::new()) };
        let mut members = Vec::new();
        for (number, (member, availability)) in twin.set.locate_members()? {
            if availability == Availability::Online && number < MemberNumber::of(twin.limit) {
                members.push((number, member.barcode));
            }
        }
        Ok(members)
    }

    /// Whether the twin has been read in place of this member.
    pub(super) fn is_stood_in_for(&self, number: MemberNumber) -> bool {
        self.twin.as_ref().is_some_and(|twin| twin.standing_in.contains(&number))
    }

    /// How many blocks have had to be read from the other of two twins.
    pub fn blocks_from_twin(&self) -> u64 {
        self.twin.as_ref().map_or(0, |twin| twin.blocks_read)
    }
}
