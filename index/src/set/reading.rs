//! Reading the files of a set without a mount: which can be reached, routes, sweeps and verifying.

use std::collections::{BTreeSet, HashSet};

use tapecore::Block;

use super::{Availability, Set};
use crate::read::{Members, if_available, search, sweep, verify, verify_member};
use crate::{
    Address, Error, Event, Finding, Format, HashReport, InodeNumber, LtfsHashes, Matches,
    MemberNumber, Order, Result, Route, Tree, Verification, Volume,
};

/// Some files, sorted by whether the members that they lie on are at hand.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Reach {
    /// The files that lie wholly on members that are online.
    pub online: Vec<InodeNumber>,
    /// The files that have a part on an offline member.
    pub offline: Vec<InodeNumber>,
    /// The files that had a part on a member that has been reclaimed.
    pub reclaimed: Vec<InodeNumber>,
    /// The barcodes of the online members that any of them lie on, in the order of the log.
    pub uses: Vec<String>,
    /// Likewise for the offline members, leaving out what only the reclaimed files need.
    pub needs: Vec<String>,
}

impl Set {
    /// Finds out which of `files` can be read now, and which cartridges the others need.
    pub fn reach(
        &mut self,
        tree: &Tree,
        files: impl IntoIterator<Item = InodeNumber>,
    ) -> Result<Reach> {
        let members = self.locate_members()?;
        let is = |wanted: Availability, number: &MemberNumber| {
            members.get(number).is_some_and(|(_, availability)| *availability == wanted)
        };
        let mut reach = Reach::default();
        let mut touched = BTreeSet::new();
        for file in files {
            let under = tree.members_of(file)?;
            if under.iter().any(|number| is(Availability::Reclaimed, number)) {
                reach.reclaimed.push(file);
                continue;
            }
            let is_offline = under.iter().any(|number| is(Availability::Offline, number));
            if is_offline { &mut reach.offline } else { &mut reach.online }.push(file);
            touched.extend(under);
        }
        let barcodes = |wanted: Availability| {
            let numbers = touched.iter().filter(|number| is(wanted, number));
            numbers.map(|number| members[number].0.barcode.clone()).collect()
        };
        Ok(Reach {
            uses: barcodes(Availability::Online),
            needs: barcodes(Availability::Offline),
            ..reach
        })
    }

    /// Plans a route through `files`. See [`Set::order`].
    pub fn route(
        &mut self,
        tree: &Tree,
        files: impl IntoIterator<Item = InodeNumber>,
        order: Order,
    ) -> Result<Route> {
        let mut route = Route::new(tree, files)?;
        self.order(&mut route, order)?;
        Ok(route)
    }

    /// Orders a new route. Unless the order is [`Order::Given`], it visits each member once.
    pub fn order(&mut self, route: &mut Route, order: Order) -> Result<()> {
        match order {
            Order::Best if self.has_grown => route.is_ordered_on_load = true,
            Order::Best => self.newest()?.schedule(&mut route.legs)?,
            Order::Block => {}
            Order::Given => route.order_as_given(),
        }
        Ok(())
    }

    /// See [`Volume::sweep`]. The members are read one after another, in the route's order. A file
    /// on one that cannot be had ends as damaged, so ask [`Set::reach`] first.
    pub fn sweep<E: From<Error>>(
        &mut self,
        tree: &Tree,
        route: &Route,
        visit: impl FnMut(Event<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        sweep(self, tree, route, visit)
    }

    /// As [`LtfsHashes::new`], for a sweep of the set. It loads nothing.
    pub fn ltfs_hashes<'a>(&self, tree: &'a Tree) -> LtfsHashes<'a> {
        LtfsHashes::for_format(self.kind(), tree)
    }

    /// As [`LtfsHashes::finish`]. It loads nothing, since foreign LTFS is only ever one cartridge.
    pub fn finish_ltfs_hashes(&mut self, hashes: LtfsHashes<'_>) -> Result<HashReport> {
        if self.kind() == Format::Ltfs {
            hashes.finish(self.newest()?)
        } else {
            Ok(HashReport::default())
        }
    }

    /// See [`Volume::search`]. Each member is loaded once at most, and those that are in drives go
    /// first.
    pub fn search(
        &mut self,
        tree: &Tree,
        pattern: &[u8],
        progress: impl FnMut(f64),
    ) -> Result<Matches> {
        let loaded = self.loaded_members();
        search(self, &loaded, tree, pattern, progress)
    }

    /// About how many bytes [`Set::verify`] reads.
    pub fn recorded_bytes(&mut self, tree: &Tree) -> Result<u64> {
        let newest = self.newest.membership.number;
        let mut bytes = self.newest()?.recorded_bytes()?;
        if self.has_grown {
            for status in self.members(tree)?.iter().filter(|status| status.number < newest) {
                if status.availability == Availability::Online {
                    bytes += status.usage.live_bytes + status.usage.dead_bytes;
                }
            }
        }
        Ok(bytes)
    }

    /// See [`Volume::verify`]. It reads each member that is online, oldest first, so that a file
    /// which spans several is checked against its digest too.
    pub fn verify(&mut self, tree: &Tree, progress: impl FnMut(u64)) -> Result<Verification> {
        if !self.has_grown || !tree.is_set() {
            let number = self.newest.membership.number;
            return verify_member(self, number, tree, progress);
        }
        let reach = self.reach(tree, tree.files()?)?;
        let newest = self.newest.membership.number;
        let end = self.newest()?.end();
        let located = self.locate_members()?;
        let earlier =
            located.range(..newest).filter(|(_, (_, found))| *found == Availability::Online);
        let ranges = earlier
            .map(|(&number, (member, _))| {
                number.base()..Address::new(number, member.data_end).in_log()
            })
            .chain([newest.base()..end]);
        let files = reach.online.iter().chain(&reach.reclaimed).copied();
        let route = Route::new(tree, files)?.through(tree, ranges);
        let corrected = self.statistics()?.corrected;
        let mut members = AlertWatch {
            set: self,
            last: None,
            findings: Vec::new(),
            corrected,
            corrections: Vec::new(),
        };
        let mut report = verify(&mut members, tree, &route, progress, |_| Ok(()))?;
        members.note_alerts()?;
        for (number, corrected) in members.corrections {
            report.readings.entry(number).and_modify(|reading| reading.corrected += corrected);
        }
        report.findings = members.findings;
        report.findings.extend(self.unreadable_members());
        // A member that has gone during the pass, or that a person did not bring, is not damage.
        let reach = self.reach(tree, tree.files()?)?;
        let offline: HashSet<_> = reach.offline.into_iter().collect();
        if !report.damaged_files.is_disjoint(&offline) {
            report.damaged_files.retain(|file| !offline.contains(file));
            report.damaged = tree.damaged_paths(|file| report.damaged_files.contains(&file))?.1;
        }
        report.offline = tree.paths_of(&offline)?;
        report.needs = reach.needs;
        Ok(report)
    }

    /// A finding for each member whose cartridge has turned out to be at hand but unreadable.
    pub fn unreadable_members(&self) -> Vec<Finding> {
        let finding = |(number, cause): (&MemberNumber, &String)| {
            Some(Finding::OnMember {
                barcode: self.members.get(number)?.barcode.clone(),
                problem: format!("it cannot be read: {cause}"),
            })
        };
        self.unreadable
            .iter()
            .filter(|(number, _)| !self.is_stood_in_for(**number))
            .filter_map(finding)
            .collect()
    }

    /// Says which member `finding` is about, unless that is the newest or it is about history.
    pub(super) fn on_member(&self, number: MemberNumber, finding: Finding) -> Finding {
        match self.members.get(&number) {
            Some(member)
                if number != self.newest.membership.number
                    && matches!(finding, Finding::Alert(_) | Finding::FilesDamaged) =>
            {
                Finding::OnMember { barcode: member.barcode.clone(), problem: finding.to_string() }
            }
            _ => finding,
        }
    }
}

impl Tree {
    /// Every path of each of `files`, in order of name.
    pub fn paths_of(&self, files: &HashSet<InodeNumber>) -> Result<Vec<Vec<u8>>> {
        let mut paths = Vec::new();
        self.walk(InodeNumber::ROOT, |path, number, _| {
            if files.contains(&number) {
                paths.push(path.to_vec());
            }
            Ok::<_, Error>(!files.is_empty())
        })?;
        Ok(paths)
    }
}

/// Hands out the members of a set, and asks for each one's alerts and corrections before it leaves its drive.
struct AlertWatch<'a> {
    set: &'a mut Set,
    last: Option<MemberNumber>,
    findings: Vec<Finding>,
    /// The corrections of all drives when `last` was handed out.
    corrected: u64,
    corrections: Vec<(MemberNumber, u64)>,
}

impl AlertWatch<'_> {
    fn note_alerts(&mut self) -> Result<()> {
        if let Some(number) = self.last {
            let before = std::mem::replace(&mut self.corrected, self.set.statistics()?.corrected);
            self.corrections.push((number, self.corrected.saturating_sub(before)));
        }
        let Some(number) = self.last.take().filter(|&number| self.set.is_loaded(number)) else {
            return Ok(());
        };
        if let Some(volume) = if_available(self.set.member(number))? {
            let alerts = volume.state_alerts()?;
            self.findings.extend(alerts.map(|finding| self.set.on_member(number, finding)));
        }
        Ok(())
    }
}

impl Members for AlertWatch<'_> {
    fn member(&mut self, number: MemberNumber) -> Result<&mut Volume> {
        self.note_alerts()?;
        self.last = Some(number);
        self.set.member(number)
    }

    fn has_twin(&self) -> bool {
        self.set.has_twin()
    }

    fn read_any_block(&mut self, block: Block) -> Result<Option<Vec<u8>>> {
        let number = MemberNumber::of(block);
        if self.last != Some(number) {
            self.note_alerts()?;
            self.last = Some(number);
        }
        self.set.read_block(block)
    }
}
