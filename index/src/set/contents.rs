//! What is on each cartridge of a library.
//!
//! Finding out takes a load, so the answer is kept as the cartridge's note in the library. A note
//! may be missing or out of date. It only says which cartridge to try, and nothing is written to a
//! cartridge, or taken from it as data, on the strength of its note.

use serde::{Deserialize, Serialize};
use tapecore::scsi::TapeAlert;
use tapecore::{CartridgeType, Holding, Library, LibraryError, Specification, Tape};
use tracing::{debug, info};
use uuid::Uuid;

use super::drives::{Drives, InDrive};
use crate::volume::forget_label_in_memory;
use crate::{Error, Format, FormatOptions, Membership, Result, Timestamp, Volume, cbor};

/// What a cartridge holds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Contents {
    /// Nothing.
    #[serde(rename = "Blank")]
    Blank(BlankCartridge),
    /// A tapefs volume, or one member of it.
    #[serde(rename = "Labelled")]
    Labelled(LabelledCartridge),
    /// Something else, or nothing that can be read.
    Foreign,
}

/// A cartridge with nothing on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BlankCartridge {
    /// About how much its data partition would hold, without compression.
    pub data_bytes: u64,
    /// Whether it is WORM.
    pub is_worm: bool,
    /// Whether it can have an index partition, as a dual volume needs.
    pub(super) can_be_divided: bool,
    pub(super) max_block_bytes: u64,
    /// Whether the drive that it was in cannot encrypt it.
    #[serde(default)]
    pub(super) lacks_encryption: bool,
}

/// What a volume needs of a blank.
#[derive(Clone, Copy)]
pub(super) struct Needs {
    /// Which kind it must be, if that matters.
    pub worm: Option<bool>,
    pub is_dual: bool,
    pub is_encrypted: bool,
    pub record_bytes: u32,
}

impl Needs {
    /// For a new volume, whose blocks are made to fit.
    pub fn of_new(options: &FormatOptions, worm: Option<bool>) -> Self {
        Self { worm, is_dual: options.ltfs, is_encrypted: options.key.is_some(), record_bytes: 0 }
    }

    /// For the members that follow `member`.
    pub fn after(member: &Volume) -> Self {
        Self {
            worm: Some(member.is_worm()),
            is_dual: member.label().ltfs,
            is_encrypted: member.is_encrypted(),
            record_bytes: member.record_bytes(),
        }
    }
}

/// A cartridge with a tapefs label.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LabelledCartridge {
    /// The id in its label.
    pub id: Uuid,
    /// The volume that it belongs to, and its place there.
    pub membership: Membership,
    /// The volume's name.
    pub name: String,
    /// When it was labelled.
    pub formatted: Timestamp,
    /// The barcode of the next member that is left, if those just after this one were reclaimed. The
    /// cartridge itself cannot know that, and it only serves to name a missing member rightly.
    pub(super) next_left: Option<String>,
    /// When the members that first followed this one were given up, or 0. See
    /// [`Volume::write_restart_note`].
    #[serde(default)]
    pub(super) restarted_after: u64,
    /// The serial number in its cartridge memory. May be empty.
    #[serde(default)]
    pub serial: String,
    /// On a twin that has all of a full member, the id of the member after that. It saves loading both.
    #[serde(default)]
    pub(super) mirrored_before: Option<Uuid>,
    /// Whether the volume is encrypted.
    #[serde(default)]
    pub is_encrypted: bool,
}

/// What a drive has been found to hold, with the drive.
pub(super) enum Examined {
    Blank(Box<Tape>, BlankCartridge),
    Labelled(Box<Volume>),
    Foreign(Error),
}

impl LabelledCartridge {
    pub(super) fn of(volume: &Volume) -> Self {
        let label = volume.label();
        Self {
            id: label.id,
            membership: volume.membership(),
            name: label.name.clone(),
            formatted: label.formatted,
            next_left: None,
            restarted_after: volume.restarted_after(),
            serial: volume.serial().to_owned(),
            mirrored_before: None,
            is_encrypted: volume.is_encrypted(),
        }
    }

    /// Whether `earlier` says that this member of the same volume has been given up.
    pub(super) fn is_given_up_by(&self, earlier: &Self) -> bool {
        earlier.membership.number < self.membership.number
            && earlier.restarted_after > self.membership.restarted
    }

    /// Of two members of a volume, the one with the greater key is later in the log.
    pub(super) fn age_key(&self) -> impl Ord + use<> {
        (self.membership.restarted, self.membership.number, self.formatted)
    }
}

impl BlankCartridge {
    pub(super) fn of(tape: &mut Tape) -> Result<Self> {
        let medium = tape.medium()?;
        let total_bytes = tape.total_bytes()?;
        let scaled = tape.media()?.and_then(|media| {
            Specification { capacity_bytes: total_bytes, ..Specification::new(media) }
                .validate()
                .ok()
        });
        // Dividing a tape costs some of it, which one that is still divided has already lost.
        let is_whole = medium.partitions == 1;
        Ok(Self {
            data_bytes: scaled
                .filter(|_| is_whole)
                .map_or(total_bytes, |scaled| scaled.data_bytes()),
            is_worm: medium.cartridge_type == CartridgeType::Worm,
            can_be_divided: medium.max_partitions > 1 && !medium.has_directory_track,
            max_block_bytes: tape.max_record_bytes() as u64,
            lacks_encryption: !tape.can_encrypt()?,
        })
    }

    /// Why it does not suit a volume, if it does not.
    pub(super) fn objection(self, needs: Needs) -> Option<&'static str> {
        match needs.worm {
            Some(true) if !self.is_worm => Some("it is not WORM, and the volume is"),
            Some(false) if self.is_worm => Some("it is WORM, and the volume is not"),
            _ if needs.is_encrypted && self.lacks_encryption => Some("the drive cannot encrypt it"),
            _ if needs.is_dual && !self.can_be_divided => {
                Some("it cannot be partitioned, as LTFS needs")
            }
            _ if self.max_block_bytes < needs.record_bytes.into() => {
                Some("it cannot take the volume's blocks")
            }
            _ => None,
        }
    }
}

impl Examined {
    /// Reads the start of the tape. Nothing is written.
    pub fn of(mut tape: Tape) -> Result<Self> {
        // A drive's request for cleaning says nothing about the cartridge.
        if tape.is_blank()? && tape.alerts()?.into_iter().all(TapeAlert::asks_for_cleaning) {
            let blank = BlankCartridge::of(&mut tape)?;
            return Ok(Self::Blank(tape.into(), blank));
        }
        Ok(match Volume::open(tape) {
            Ok(volume) if volume.kind() == Format::Ltfs => Self::Foreign(Error::ReadOnlyLtfs),
            Ok(mut volume) => {
                volume.read_restart_note()?;
                Self::Labelled(volume.into())
            }
            Err(error) => Self::Foreign(error),
        })
    }

    pub fn contents(&self) -> Contents {
        match self {
            Self::Blank(_, blank) => Contents::Blank(*blank),
            Self::Labelled(volume) => Contents::Labelled(LabelledCartridge::of(volume)),
            Self::Foreign(_) => Contents::Foreign,
        }
    }
}

impl Contents {
    /// Finds out what is on the cartridge in a drive. Nothing is written.
    pub fn of(tape: Tape) -> Result<Self> {
        Ok(Examined::of(tape)?.contents())
    }

    /// The note by which a library remembers it.
    pub fn to_note(&self) -> Vec<u8> {
        cbor::encode(self)
    }

    /// What a library remembers of a cartridge, if anything.
    pub fn noted(holding: &Holding) -> Option<Self> {
        cbor::decode(holding.note.as_ref()?).ok()
    }

    /// Every cartridge of a library, by barcode. Those that it remembers nothing of are loaded. One
    /// that cannot be loaded counts as foreign, and one that another process is using as None.
    pub fn of_library(library: &dyn Library) -> Result<Vec<(String, Option<Self>)>> {
        survey(library, &mut Drives::default())
    }

    pub(super) fn labelled(&self) -> Option<&LabelledCartridge> {
        if let Self::Labelled(labelled) = self { Some(labelled) } else { None }
    }

    /// Has the library remember it. A note is only a shortcut, so a failure is not passed on.
    pub(super) fn remember(&self, library: &dyn Library, barcode: &str) {
        if let Err(error) = library.set_note(barcode, &self.to_note()) {
            info!(barcode, %error, "the library cannot remember what is on a cartridge");
        }
    }
}

/// Loads a cartridge and reads its start. Its note is corrected if it says something else.
pub(super) fn examine(
    library: &dyn Library,
    drives: &mut Drives,
    barcode: &str,
    noted: Option<&Contents>,
) -> Result<Examined> {
    let examined = match drives.load(library, barcode) {
        Err(error @ Error::Library(LibraryError::Unloadable { .. })) => Examined::Foreign(error),
        tape => drives.examine(tape?)?,
    };
    // A failure of the drive says nothing lasting about the cartridge.
    let may_pass = matches!(examined, Examined::Foreign(Error::Library(_) | Error::Tape(_)));
    let contents = examined.contents();
    let is_as_noted = match (noted, &contents) {
        (Some(Contents::Labelled(noted)), Contents::Labelled(found)) => noted.id == found.id,
        (noted, found) => noted == Some(found),
    };
    drives.examined.insert(barcode.to_owned());
    if !is_as_noted && !may_pass {
        drives.has_met_wrong_note |= noted.is_some() && contents.labelled().is_some();
        debug!(barcode, ?contents, "found what is on a cartridge");
        contents.remember(library, barcode);
    }
    Ok(examined)
}

/// As [`Contents::of_library`], making room in `drives` if no other drive is free.
pub(super) fn survey(
    library: &dyn Library,
    drives: &mut Drives,
) -> Result<Vec<(String, Option<Contents>)>> {
    let mut cartridges = Vec::new();
    for holding in library.inventory()? {
        let contents = match Contents::noted(&holding).or_else(|| drives.contents(&holding.barcode))
        {
            Some(contents) => Some(contents),
            None => match examine(library, drives, &holding.barcode, None) {
                Err(Error::Library(LibraryError::InUse(_) | LibraryError::Absent(_))) => None,
                examined => Some(examined?.contents()),
            },
        };
        cartridges.push((holding.barcode, contents));
    }
    Ok(cartridges)
}

/// Looks at the cartridges whose notes are in doubt, and returns whether there were any.
///
/// Nothing shows that a cartridge without a barcode has been swapped. And once one cartridge has been
/// found with another's barcode, any other may have been too.
pub(super) fn look_again(library: &dyn Library, drives: &mut Drives) -> Result<bool> {
    let mut has_looked = false;
    for holding in library.inventory()? {
        let barcode = &holding.barcode;
        let is_in_doubt = drives.has_met_wrong_note || Holding::is_name_of_place(barcode);
        if is_in_doubt && !drives.examined.contains(barcode) && drives.contents(barcode).is_none() {
            match examine(library, drives, barcode, Contents::noted(&holding).as_ref()) {
                Err(Error::Library(LibraryError::InUse(_) | LibraryError::Absent(_))) => {}
                examined => has_looked = examined.map(|_| true)?,
            }
        }
    }
    Ok(has_looked)
}

/// Erases a cartridge, tells the library that it is blank, and frees its drive.
pub(super) fn make_blank(
    library: &dyn Library,
    drives: &mut Drives,
    InDrive { barcode, mut volume }: InDrive,
) -> Result<()> {
    if volume.label().ltfs {
        volume.store_ltfs_lock(false)?;
    }
    let mut tape = volume.into_tape();
    tape.erase_and_partition(1, 0.0)?;
    if !tape.is_blank()? {
        return Err(Error::Invalid("the drive cannot erase a cartridge"));
    }
    forget_label_in_memory(&mut tape)?;
    Contents::Blank(BlankCartridge::of(&mut tape)?).remember(library, &barcode);
    drives.count(&mut tape);
    Ok(())
}
