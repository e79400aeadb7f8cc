//! Ways to make the emulated drive as awkward as a real one.

use crate::scsi::Code;

/// Departures from the emulator's usual behaviour, each of which a host can meet on real hardware.
/// All are off by default. A drive ignores those that concern something its model lacks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Quirks {
    /// The drive does only what the real model does:
    ///
    /// - There is no log page 39h, no REPORT PLACE, and no Search Accelerator except on a T10000.
    /// - INQUIRY gives a real revision and a serial number of digits.
    /// - [`Device::backing_disk`](crate::Device::backing_disk) gives None.
    /// - Early warning comes with 3.8% of the partition left, as on a published run of an LTO-6.
    /// - WORM cannot be partitioned.
    /// - HP's drives give medium type 00h, or 01h for WORM, whatever the generation.
    pub hardware: bool,
    /// REPORT PLACE, the emulator's own command C6h, is refused.
    pub no_report_place: bool,
    /// The commands for recommended access order are refused.
    pub no_access_order: bool,
    /// READ END OF WRAP POSITION is refused.
    pub no_wrap_positions: bool,
    /// The code of the medium error that a damaged block gives, in place of 11/00.
    pub read_error: Option<Code>,
    /// The drive starts with logical block protection on for reads and writes, as other software
    /// may leave it. The method is CRC32C if the model has that, and otherwise Reed-Solomon.
    pub block_protection: bool,
    /// The drive starts in append-only mode.
    pub append_only: bool,
    /// The drive starts with a programmable early warning so many MB before the standard one.
    pub programmable_warning_megabytes: u16,
    /// READ ATTRIBUTE and WRITE ATTRIBUTE give 3/04/10: cartridge memory cannot be reached.
    pub no_memory: bool,
    /// WRITE ATTRIBUTE gives 3/0C/0B, and changes nothing.
    pub memory_refuses_writes: bool,
    /// Text in INQUIRY data and in attributes is padded with NULs, not spaces.
    pub nul_padding: bool,
    /// The drive raises TapeAlert 14h at each load, until a robot has given it a cleaning cartridge.
    pub needs_cleaning: bool,
}

impl Quirks {
    /// Changes the padding of a text field, if [`Quirks::nul_padding`] asks for that.
    pub(super) fn repad(&self, field: &mut [u8]) {
        if self.nul_padding {
            let text_bytes = field.trim_ascii_end().len();
            field[text_bytes..].fill(0);
        }
    }
}
