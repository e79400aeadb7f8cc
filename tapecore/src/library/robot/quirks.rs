//! Ways to make the emulated robot as awkward as a real one.

/// Departures from the robot's usual behaviour, each of which a host can meet on real hardware. All
/// are off by default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RobotQuirks {
    /// Asking for barcodes and drive identifiers in one command is refused.
    pub tags_or_identifiers: bool,
    /// Asking for drive identifiers is refused.
    pub no_identifiers: bool,
    /// A drive's identifier has a vendor and a product before its serial number.
    pub long_identifiers: bool,
    /// Only the low 16 bits of the allocation length count.
    pub short_allocation: bool,
    /// One answer describes two elements at most.
    pub few_elements: bool,
    /// An answer's counts of bytes are too high, and zeros follow it.
    pub overlong_counts: bool,
    /// There is no barcode reader, and asking for barcodes is a hardware error.
    pub no_reader: bool,
    /// Barcodes are given without their media code.
    pub short_barcodes: bool,
    /// A barcode whose serial is an odd number cannot be read.
    pub unreadable_barcodes: bool,
    /// Such a barcode reads as the even one before it, so that two cartridges have the same.
    pub duplicate_barcodes: bool,
    /// A drive does not say where its cartridge came from.
    pub no_source: bool,
    /// A drive names the first slot as its cartridge's source, whatever is there.
    pub wrong_source: bool,
    /// A drive is unreachable until a host has had it eject.
    pub needs_eject: bool,
    /// The drives' addresses start at 1, and come before the robot's.
    pub other_addresses: bool,
    /// The empty slots at the far end, two at most, are in a magazine that is out.
    pub absent_magazine: bool,
    /// At first the robot is becoming ready, and then its mail slot is open for a moment.
    pub slow_start: bool,
    /// Every third move ends in a hardware error. Half of those have been made all the same.
    pub failing_moves: bool,
}
