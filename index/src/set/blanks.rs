//! The blank cartridges that a set can grow onto.
//!
//! A blank suits a set if it is WORM exactly when the set is, takes the set's blocks, can be
//! divided if the set is dual, and can be encrypted if the set is.

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tapecore::Library;

use super::contents::Needs;
use super::{BlankCartridge, Contents};
use crate::{Error, Result, Volume};

/// A set's view of the blank cartridges in its library. Any thread may use it, whatever the drives
/// are doing.
#[derive(Clone)]
pub struct Blanks {
    /// Weak, so that the library's drive is given up with the set.
    library: Weak<dyn Library>,
    needs: Needs,
    known: Arc<Mutex<Known>>,
}

/// What a set has learnt that the library's notes do not say.
#[derive(Default)]
struct Known {
    /// Cartridges that were tried and could not be used, such as those with the tab set.
    refused: BTreeSet<String>,
    /// The barcode and the size of a cartridge that is labelled as the next member.
    spare: Option<(String, u64)>,
    /// The size of the blank that a person is expected to bring.
    by_hand_bytes: Option<u64>,
}

/// How much room the blank cartridges have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BlankRoom {
    /// How many suit the set.
    pub cartridges: u64,
    /// About how much their data partitions hold together, without compression.
    pub data_bytes: u64,
    /// How many other cartridges have not been looked at yet, and may be blank.
    pub unexamined: u64,
}

impl Blanks {
    /// For the set whose newest member is `newest`.
    pub(super) fn new(library: &Arc<dyn Library>, newest: &Volume) -> Self {
        Self {
            library: Arc::downgrade(library),
            needs: Needs::after(newest),
            known: Arc::default(),
        }
    }

    /// The room now. It loads nothing, and fails once the set has been dropped.
    pub fn room(&self) -> Result<BlankRoom> {
        let mut room = BlankRoom::default();
        if let Some(data_bytes) = self.known.lock().by_hand_bytes {
            return Ok(BlankRoom { cartridges: 1, data_bytes, ..room });
        }
        for (_, data_bytes) in self.candidates()? {
            room.cartridges += u64::from(data_bytes.is_some());
            room.unexamined += u64::from(data_bytes.is_none());
            room.data_bytes = room.data_bytes.saturating_add(data_bytes.unwrap_or(0));
        }
        Ok(room)
    }

    /// The barcode of the cartridge that is labelled as the next member, if the log has not reached
    /// it. It counts as a blank, and is known once the set has been loaded.
    pub fn spare(&self) -> Option<String> {
        self.known.lock().spare.as_ref().map(|(barcode, _)| barcode.clone())
    }

    /// The cartridges to try, best first, each with its size if that is known.
    pub(super) fn candidates(&self) -> Result<Vec<(String, Option<u64>)>> {
        let library = self.library.upgrade().ok_or(Error::Invalid("the set has been closed"))?;
        let inventory = library.inventory()?;
        let mut known = self.known.lock();
        // A cartridge that has been taken out gets another chance if it comes back.
        known.refused.retain(|barcode| inventory.iter().any(|held| held.barcode == *barcode));
        let mut candidates = Vec::new();
        for holding in inventory.into_iter().filter(|held| !known.refused.contains(&held.barcode)) {
            match (&known.spare, Contents::noted(&holding)) {
                (Some((barcode, bytes)), _) if *barcode == holding.barcode => {
                    candidates.insert(0, (holding.barcode, Some(*bytes)));
                }
                (_, Some(Contents::Blank(blank))) if self.suits(blank) => {
                    candidates.push((holding.barcode, Some(self.data_bytes_of(blank))));
                }
                (_, None) => candidates.push((holding.barcode, None)),
                _ => {}
            }
        }
        candidates.sort_by_key(|(_, data_bytes)| data_bytes.is_none());
        Ok(candidates)
    }

    /// The size of a blank's data partition in this set. A dual member's index partition is larger.
    pub(super) fn data_bytes_of(&self, blank: BlankCartridge) -> u64 {
        let share =
            if self.needs.is_dual { Volume::ltfs_index_share(blank.data_bytes) } else { 0.0 };
        (blank.data_bytes as f64 * (1.0 - share)) as u64
    }

    pub(super) fn suits(&self, blank: BlankCartridge) -> bool {
        self.objection(blank).is_none()
    }

    pub(super) fn objection(&self, blank: BlankCartridge) -> Option<&'static str> {
        blank.objection(self.needs)
    }

    /// Counts on a person to bring one blank whose data partition holds `data_bytes`.
    pub(super) fn expect_by_hand(&self, data_bytes: u64) {
        self.known.lock().by_hand_bytes = Some(data_bytes);
    }

    /// Leaves a cartridge out for as long as it stays in the library.
    pub(super) fn refuse(&self, barcode: &str) {
        self.known.lock().refused.insert(barcode.to_owned());
    }

    /// Sets the cartridge that is labelled as the next member, which counts as a blank.
    pub(super) fn set_spare(&self, spare: Option<(String, u64)>) {
        self.known.lock().spare = spare;
    }
}
