//! Logical block protection: the CRC that a record can carry between host and drive. Oracle calls
//! it Data Integrity Validation.

use super::galois::multiply;

pub const CRC_BYTES: usize = 4;

/// A kind of CRC, numbered as in the Control Data Protection mode page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    /// The Reed-Solomon CRC of ECMA-319.
    ReedSolomon = 1,
    Crc32c = 2,
}

/// The Reed-Solomon CRC's lookup table: each byte times the generator polynomial x^4 + 38h x^3 +
/// CFh x^2 + 38h x + 1, without the leading term.
const FEEDBACK: [u32; 256] = {
    let mut table = [0; 256];
    let mut byte = 0;
    while byte < 256 {
        let outer = multiply(byte as u8, 0x38);
        let middle = multiply(byte as u8, 0xcf);
        table[byte] = u32::from_be_bytes([outer, middle, outer, byte as u8]);
        byte += 1;
    }
    table
};

impl Method {
    /// The CRC of `record`, in the byte order in which it is appended.
    pub fn crc(self, record: &[u8]) -> [u8; CRC_BYTES] {
        let step =
            |crc: u32, &byte: &u8| crc << 8 ^ FEEDBACK[usize::from(byte ^ (crc >> 24) as u8)];
        match self {
            Self::ReedSolomon => record.iter().fold(0, step).to_be_bytes(),
            Self::Crc32c => crc32c::crc32c(record).to_le_bytes(),
        }
    }
}
