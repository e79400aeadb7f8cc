//! Which members of a set are at hand, and the files that cannot be read because others are not.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use serde::Serialize;
use tapefs_index::{Availability, Finding, Loaded, Member, MemberNumber, Set};

use crate::cartridge::CartridgeArgs;
use crate::cartridge::view::Located;
use crate::output::{note, printable, text_of};

pub type MemberNumbers = BTreeSet<MemberNumber>;

/// The members of a volume as they were at one moment. An ordinary cartridge is the only member of
/// its volume.
pub struct MemberTable {
    rows: BTreeMap<MemberNumber, (Member, Availability)>,
    pub is_in_library: bool,
}

impl From<Located> for MemberTable {
    fn from(located: Located) -> Self {
        Self { rows: located.members.into_iter().collect(), is_in_library: located.is_in_library }
    }
}

impl MemberTable {
    /// The table of a set that has been loaded.
    pub fn of(set: &mut Set) -> Result<Self> {
        Ok(Located::of(set)?.into())
    }

    /// False for an ordinary cartridge, of which it tells nothing to say where a file lies.
    pub fn is_set(&self) -> bool {
        self.is_in_library || self.rows.len() > 1
    }

    pub fn numbers(&self) -> MemberNumbers {
        self.rows.keys().copied().collect()
    }

    pub fn get(&self, number: MemberNumber) -> Option<&Member> {
        Some(&self.rows.get(&number)?.0)
    }

    /// Those of `numbers` that have this availability.
    pub fn filter(&self, numbers: &MemberNumbers, wanted: Availability) -> MemberNumbers {
        // A number that is not in the table is left for the sweep to report.
        let availability = |number| self.rows.get(number).map_or(Availability::Online, |row| row.1);
        numbers.iter().filter(|number| availability(number) == wanted).copied().collect()
    }

    /// Those of `numbers` that are offline or have been reclaimed.
    pub fn lacking(&self, numbers: &MemberNumbers) -> MemberNumbers {
        numbers - &self.filter(numbers, Availability::Online)
    }

    pub fn has_reclaimed(&self, numbers: &MemberNumbers) -> bool {
        !self.filter(numbers, Availability::Reclaimed).is_empty()
    }

    /// The barcodes of `numbers`, in the order of the log.
    pub fn barcodes(&self, numbers: &MemberNumbers) -> Vec<String> {
        numbers.iter().filter_map(|&number| Some(self.get(number)?.barcode.clone())).collect()
    }
}

/// The files that a command could not read for lack of a member. That is not damage.
#[derive(Default, Serialize)]
pub struct Unavailable {
    /// The paths of the files that have a part on an offline member.
    pub offline: Vec<String>,
    /// The paths of the files that had a part on a member that has been reclaimed.
    pub reclaimed: Vec<String>,
    /// The barcodes of the cartridges that would let the command finish, in the order of the log.
    pub needs: Vec<String>,
}

impl Unavailable {
    /// Names each of `files`, given as a path and the members that it lacks, on standard error.
    pub fn name<'a>(
        table: &MemberTable,
        loaded: &Loaded,
        files: impl IntoIterator<Item = (&'a [u8], &'a MemberNumbers)>,
    ) -> Self {
        let mut unavailable = Self::default();
        let mut needed = MemberNumbers::new();
        for (path, lacking) in files {
            let shown = printable(path);
            let reclaimed = table.filter(lacking, Availability::Reclaimed);
            if reclaimed.is_empty() {
                note(format_args!("{shown}: offline, on {}", table.barcodes(lacking).join(" ")));
                unavailable.offline.push(text_of(path));
                needed.extend(lacking);
            } else {
                let barcodes = table.barcodes(&reclaimed).join(" ");
                note(format_args!("{shown}: gone from this generation; {barcodes} was reclaimed"));
                unavailable.reclaimed.push(text_of(path));
            }
        }
        unavailable.needs = with_missing_newest(table.barcodes(&needed), &loaded.findings);
        unavailable
    }

    pub fn is_empty(&self) -> bool {
        self.offline.is_empty() && self.reclaimed.is_empty() && self.needs.is_empty()
    }
}

/// Adds the newest member to `needs`, if the tree that was asked for lacks what is on it.
pub fn with_missing_newest(mut needs: Vec<String>, findings: &[Finding]) -> Vec<String> {
    for finding in findings {
        if let Finding::NewestMissing(barcode) = finding
            && !needs.contains(barcode)
        {
            needs.push(barcode.clone());
        }
    }
    needs
}

/// What to do about the cartridges that a command `needs`. None if it needs none.
pub fn needs_advice(
    needs: &[String],
    source: &CartridgeArgs,
    is_in_library: bool,
) -> Option<String> {
    let barcodes = needs.join(" ");
    let advice = if source.person.is_some() {
        "run this again when that is at hand"
    } else if is_in_library {
        "`tapefs library insert` puts a cartridge back; then run this again"
    } else if source.is_device() {
        "with --span, restore and verify ask for each cartridge of a set"
    } else {
        "put the set's cartridges in a library with `tapefs library insert`, and run this on that"
    };
    (!needs.is_empty()).then(|| format!("still needs {barcodes}; {advice}"))
}
