//! Finding the most data that the adapter can move in one command.
//!
//! The sg driver's reserved size is only an upper bound. An adapter also takes a limited number of
//! memory segments, which may be as short as a page, and the kernel refuses a command that needs
//! more. How many a buffer needs depends on how the kernel laid it out, so the limit is measured.

use std::fs;
use std::os::unix::fs::MetadataExt;

use rustix::fs::{major, minor};

use crate::recording::SECTOR_BYTES;

/// Linux's pages are at least this large.
pub const PAGE_BYTES: usize = SECTOR_BYTES;

/// Finds by binary search the largest size up to `max_bytes` that `is_accepted`. The result is a
/// whole number of pages, unless it is `max_bytes` itself. One page is assumed to be accepted.
pub fn largest_accepted(max_bytes: usize, mut is_accepted: impl FnMut(usize) -> bool) -> usize {
    if max_bytes <= PAGE_BYTES || is_accepted(max_bytes) {
        return max_bytes;
    }
    let mut accepted_pages = 1;
    let mut refused_pages = max_bytes.div_ceil(PAGE_BYTES);
    while refused_pages - accepted_pages > 1 {
        let pages = usize::midpoint(accepted_pages, refused_pages);
        if is_accepted(pages * PAGE_BYTES) {
            accepted_pages = pages;
        } else {
            refused_pages = pages;
        }
    }
    accepted_pages * PAGE_BYTES
}

/// How many bytes this node's adapter can move in the worst case, when every page is a segment of
/// its own. None if sysfs does not say.
pub fn with_scattered_pages(node: &fs::File) -> Option<usize> {
    let number = node.metadata().ok()?.rdev();
    let link = format!("/sys/dev/char/{}:{}/device", major(number), minor(number));
    let device = fs::canonicalize(link).ok()?;
    // A SCSI device is named host:channel:target:unit.
    let (host, _) = device.file_name()?.to_str()?.split_once(':')?;
    let text = fs::read_to_string(format!("/sys/class/scsi_host/host{host}/sg_tablesize")).ok()?;
    let segments: usize = text.trim().parse().ok()?;
    Some(segments.max(1) * PAGE_BYTES)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_of_an_adapter_with_few_segments_is_found_in_a_few_tries() {
        for segments in [1, 17, 126, 128, 2047] {
            let mut tries = 0;
            let limit = largest_accepted(8 << 20, |bytes| {
                tries += 1;
                bytes.div_ceil(PAGE_BYTES) <= segments
            });
            assert_eq!(limit, segments * PAGE_BYTES);
            assert!(tries <= 12);
        }
    }

    #[test]
    fn an_adapter_that_takes_the_reserved_size_keeps_it() {
        assert_eq!(largest_accepted(1_310_720 - 512, |_| true), 1_310_720 - 512);
    }
}
