//! The randomizer breaks up long runs of equal bits, from which a read head could not recover its
//! clock. It XORs the data with a fixed pseudo-random sequence.

/// The first `N` bytes from the linear feedback shift register x^15 + x^14 + 1, started with one
/// bit set.
pub const fn sequence<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    let mut register: u16 = 1 << 14;
    let mut bit = 0;
    while bit < N * 8 {
        let feedback = ((register >> 14) ^ (register >> 13)) & 1;
        register = (register << 1 | feedback) & 0x7fff;
        bytes[bit / 8] |= (feedback as u8) << (7 - bit % 8);
        bit += 1;
    }
    bytes
}

/// XORs `sequence` into `bytes`. Applying it again restores them.
pub fn apply(bytes: &mut [u8], sequence: &[u8]) {
    for (byte, mask) in bytes.iter_mut().zip(sequence) {
        *byte ^= mask;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zeros_come_out_balanced_and_come_back() {
        let sequence = sequence::<4096>();
        let mut bytes = [0; 4096];
        apply(&mut bytes, &sequence);
        let ones: u32 = bytes.iter().map(|byte| byte.count_ones()).sum();
        assert!(ones.abs_diff(16384) <= 1, "{ones} ones in 32768 bits");
        apply(&mut bytes, &sequence);
        assert_eq!(bytes, [0; 4096]);
    }
}
