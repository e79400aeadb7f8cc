//! `--robot-quirk`: the flag that gives the emulated robot a real one's limits and oddities.

use tapecore::RobotQuirks;

/// One value of the flag. Each sets the field of [`RobotQuirks`] that has its name.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum RobotQuirk {
    TagsOrIdentifiers,
    NoIdentifiers,
    LongIdentifiers,
    ShortAllocation,
    FewElements,
    OverlongCounts,
    NoReader,
    ShortBarcodes,
    UnreadableBarcodes,
    DuplicateBarcodes,
    NoSource,
    WrongSource,
    NeedsEject,
    OtherAddresses,
    AbsentMagazine,
    SlowStart,
    FailingMoves,
}

pub fn combine(chosen: &[RobotQuirk]) -> RobotQuirks {
    let mut quirks = RobotQuirks::default();
    for quirk in chosen {
        *match quirk {
            RobotQuirk::TagsOrIdentifiers => &mut quirks.tags_or_identifiers,
            RobotQuirk::NoIdentifiers => &mut quirks.no_identifiers,
            RobotQuirk::LongIdentifiers => &mut quirks.long_identifiers,
            RobotQuirk::ShortAllocation => &mut quirks.short_allocation,
            RobotQuirk::FewElements => &mut quirks.few_elements,
            RobotQuirk::OverlongCounts => &mut quirks.overlong_counts,
            RobotQuirk::NoReader => &mut quirks.no_reader,
            RobotQuirk::ShortBarcodes => &mut quirks.short_barcodes,
            RobotQuirk::UnreadableBarcodes => &mut quirks.unreadable_barcodes,
            RobotQuirk::DuplicateBarcodes => &mut quirks.duplicate_barcodes,
            RobotQuirk::NoSource => &mut quirks.no_source,
            RobotQuirk::WrongSource => &mut quirks.wrong_source,
            RobotQuirk::NeedsEject => &mut quirks.needs_eject,
            RobotQuirk::OtherAddresses => &mut quirks.other_addresses,
            RobotQuirk::AbsentMagazine => &mut quirks.absent_magazine,
            RobotQuirk::SlowStart => &mut quirks.slow_start,
            RobotQuirk::FailingMoves => &mut quirks.failing_moves,
        } = true;
    }
    quirks
}
