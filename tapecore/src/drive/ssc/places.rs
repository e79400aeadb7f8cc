//! REPORT PLACE, the emulator's own command C6h, which says where on the tape a block is. The tape
//! does not move.

use bytes::BufMut;

use crate::drive::{Command, Drive, INVALID_FIELD, Outcome};
use crate::mechanics::Motion;

impl Drive {
    /// Byte 2 is the partition and bytes 3 to 10 the block, or byte 1 asks for the head's place.
    /// The answer is the start and then the end of the data set in which the block begins, each as
    /// wrap (2 bytes), band, direction and LPOS (4).
    pub(super) fn report_place(&mut self, command: &mut Command<'_>) -> Outcome {
        let partition = command.byte(2);
        let object = command.number(3..11);
        let geometry = self.cartridge.geometry.clone();
        if partition >= geometry.layout.partitions() {
            return Err(INVALID_FIELD);
        }
        let end = self.cartridge.end(partition);
        let places = if command.bit(1, 0) {
            [self.mechanism.head(); 2]
        } else if object >= end.tally.objects {
            [geometry.place(partition, end.data_sets); 2]
        } else {
            let data_set = self.data_set_of(partition, object)?;
            [data_set, data_set + 1].map(|data_set| geometry.place(partition, data_set))
        };
        let motion = Motion::new(geometry.media);
        let mut data = Vec::new();
        for place in places {
            data.put_u16(place.wrap);
            data.put_slice(&[motion.band(place) as u8, place.direction() as u8]);
            data.put_u32(place.lpos());
        }
        command.send(&data);
        Ok(())
    }
}
