//! The timing-based servo: stripes that the factory records along the tape.
//!
//! A servo frame is four bursts, A to D, of 5, 5, 4 and 4 stripes, which slant alternately one way
//! and the other. The time from A to C gives the tape's speed. The time from A to B gives the
//! head's position across the tape. Shifting two stripes of A and B makes the frame a 0 or a 1.
//!
//! Thirty-six frames are a linear position (LPOS) word: a sync mark, the position in six digits of
//! base 14, and one symbol of the manufacturer's word, which identifies the tape.

const BURSTS: [usize; 4] = [5, 5, 4, 4];
const STRIPES_PER_FRAME: usize = 18;
const FRAME_MICROMETRES: f64 = 200.0;
const BURST_PITCH_MICROMETRES: f64 = 50.0;
const STRIPE_PITCH_MICROMETRES: f64 = 5.0;
const BIT_SHIFT_MICROMETRES: f64 = 0.25;
/// The tangent of the stripes' slant, 6°.
const SLANT: f64 = 0.1051;

const WORD_FRAMES: usize = 36;
const SYNC: u64 = 0b1000_0000;
const POSITION_DIGITS: u32 = 6;
/// The four bits of each digit. 0000 and 1000 are left out, so that only a sync mark has seven
/// zeros in a row.
const SYMBOLS: [u64; 14] = [1, 2, 3, 4, 5, 6, 7, 9, 10, 11, 12, 13, 14, 15];
/// The manufacturer's word starts with one of these symbols. Its text follows, each byte as three
/// octal digits.
const REWRITABLE_MARK: usize = 12;
const WORM_MARK: usize = 13;

/// The identity that the factory records in the servo track.
#[derive(Debug, PartialEq, Eq)]
pub struct ManufacturerWord {
    /// The position of the LPOS word in which it starts.
    pub lpos: u32,
    pub worm: bool,
    pub text: Vec<u8>,
}

impl ManufacturerWord {
    /// The servo track that carries this word: the bit of each frame, packed eight to a byte.
    pub fn record(&self) -> Vec<u8> {
        let digits =
            self.text.iter().flat_map(|byte| [6, 3, 0].map(|shift| usize::from(byte >> shift & 7)));
        let symbols =
            [if self.worm { WORM_MARK } else { REWRITABLE_MARK }].into_iter().chain(digits);
        let words = (self.lpos..).zip(symbols).map(|(lpos, symbol)| {
            let digits = (0..POSITION_DIGITS).map(|place| (lpos / 14u32.pow(place) % 14) as usize);
            digits.chain([symbol]).fold(SYNC, |word, digit| word << 4 | SYMBOLS[digit])
        });
        let bits: Vec<u8> = words
            .flat_map(|word| (0..WORD_FRAMES).rev().map(move |place| (word >> place & 1) as u8))
            .collect();
        bits.chunks(8)
            .map(|byte| (0..8).fold(0, |packed, place| packed << 1 | byte.get(place).unwrap_or(&0)))
            .collect()
    }

    /// Reads the word as a drive does at load, from the times at which the stripes of `recorded`
    /// pass the head. None if it is damaged.
    pub fn read(recorded: &[u8]) -> Option<Self> {
        const LOAD_METRES_PER_SECOND: f64 = 2.0;
        Self::from_frames(&frames(&stripe_times(recorded, 0.0, LOAD_METRES_PER_SECOND)))
    }

    fn from_frames(frames: &[ServoFrame]) -> Option<Self> {
        let mut words = frames.windows(WORD_FRAMES).filter_map(|word| {
            let bits = word.iter().fold(0, |bits, frame| bits << 1 | u64::from(frame.bit));
            let digit = |index: u32| {
                SYMBOLS.iter().position(|&symbol| symbol == bits >> (24 - 4 * index) & 15)
            };
            if bits >> 28 != SYNC {
                return None;
            }
            let lpos = (0..POSITION_DIGITS)
                .map(|place| Some(digit(place)? as u32 * 14u32.pow(place)))
                .sum::<Option<u32>>()?;
            Some((lpos, digit(POSITION_DIGITS)?))
        });
        let (lpos, mark) = words.find(|(_, symbol)| *symbol >= REWRITABLE_MARK)?;
        let digits = words
            .zip(lpos + 1..)
            .map(|((found, digit), expected)| (found == expected).then_some(digit as u8));
        let digits = digits.collect::<Option<Vec<u8>>>()?;
        let text = digits
            .chunks(3)
            .map(|byte| byte.iter().fold(0, |byte, digit| byte << 3 | digit))
            .collect();
        Some(Self { lpos, worm: mark == WORM_MARK, text })
    }
}

/// When each stripe passes, in microseconds, for a head `offset` µm from the band's centre line and
/// a tape at `speed` metres a second.
fn stripe_times(recorded: &[u8], offset: f64, speed: f64) -> Vec<f64> {
    let bits = recorded.iter().flat_map(|byte| (0..8).rev().map(move |place| byte >> place & 1));
    let mut times = Vec::new();
    for (frame, bit) in bits.enumerate() {
        for (burst, stripes) in BURSTS.into_iter().enumerate() {
            let slant = if burst % 2 == 0 { -SLANT } else { SLANT };
            let start = frame as f64 * FRAME_MICROMETRES
                + burst as f64 * BURST_PITCH_MICROMETRES
                + slant * offset;
            // For a one the second and fourth stripes move apart, and for a zero together.
            let apart = if bit == 1 { BIT_SHIFT_MICROMETRES } else { -BIT_SHIFT_MICROMETRES };
            let shifts = if stripes == 5 { [0.0, -apart, 0.0, apart, 0.0] } else { [0.0; 5] };
            times.extend((0..stripes).map(|stripe| {
                (start + stripe as f64 * STRIPE_PITCH_MICROMETRES + shifts[stripe]) / speed
            }));
        }
    }
    times
}

/// What is measured from one frame: the speed in metres a second, the head's offset in micrometres,
/// and the frame's bit.
struct ServoFrame {
    speed: f64,
    offset: f64,
    bit: bool,
}

/// Finds the frames by their 5-5-4-4 pattern, wherever the times begin.
fn frames(times: &[f64]) -> Vec<ServoFrame> {
    const OFF_TRACK_MICROMETRES: f64 = 93.0;
    let mut frames = Vec::new();
    let mut rest = times;
    while let Some(stripes) = rest.first_chunk::<STRIPES_PER_FRAME>() {
        let gap = |stripe: usize| stripes[stripe] - stripes[stripe - 1];
        if !(1..STRIPES_PER_FRAME)
            .all(|stripe| (gap(stripe) > 1.5 * gap(1)) == [5, 10, 14].contains(&stripe))
        {
            rest = &rest[1..];
            continue;
        }
        let a = &stripes[..5];
        let b = &stripes[5..10];
        let c = &stripes[10..14];
        let mean_from_a = |burst: &[f64], of: [usize; 2]| {
            of.iter().map(|&stripe| burst[stripe] - a[stripe]).sum::<f64>() / 2.0
        };
        // A and B have the same shifts, which cancel between them. Between A and C only the
        // unshifted stripes can be compared.
        let speed = 2.0 * BURST_PITCH_MICROMETRES / mean_from_a(c, [0, 2]);
        let across = (mean_from_a(b, [0, 2]) + mean_from_a(b, [1, 3])) / 2.0 * speed;
        let spread = (a[3] - a[1] + b[3] - b[1]) / 2.0 * speed;
        frames.push(ServoFrame {
            speed,
            offset: (across - BURST_PITCH_MICROMETRES) / (2.0 * SLANT),
            bit: spread > 2.0 * STRIPE_PITCH_MICROMETRES,
        });
        rest = &rest[STRIPES_PER_FRAME..];
    }
    frames.retain(|frame| frame.speed > 0.0 && frame.offset.abs() < OFF_TRACK_MICROMETRES);
    frames
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn position_speed_and_the_word_are_read_from_jittery_stripes_from_anywhere() {
        let mut random = fastrand::Rng::with_seed(1);
        for (offset, speed, worm) in [(0.0, 2.0, false), (-70.0, 6.4, true), (55.5, 0.9, true)] {
            let word = ManufacturerWord { lpos: 14 * 14 * 14 - 9, worm, text: (0..=255).collect() };
            let mut times = stripe_times(&[&[0xa5; 3], &word.record()[..]].concat(), offset, speed)
                .split_off(7);
            times.iter_mut().for_each(|time| *time += (random.f64() - 0.5) * 0.1 / speed);
            let frames = frames(&times);
            assert!(frames.iter().all(|frame| (frame.offset - offset).abs() < 0.8
                && (frame.speed / speed - 1.0).abs() < 0.002));
            assert_eq!(ManufacturerWord::from_frames(&frames), Some(word));
        }
    }

    #[test]
    fn a_word_with_a_position_missing_is_not_believed() {
        let mut recorded =
            ManufacturerWord { lpos: 5, worm: true, text: b"identity".into() }.record();
        recorded.drain(45..54);
        assert_eq!(ManufacturerWord::read(&recorded), None);
    }
}
