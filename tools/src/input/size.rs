//! Sizes as people type them.

use crate::input::number;

/// Parses a size such as `256M`, `1.5TB` or `2 GiB` into bytes. A bare K, M, G, T or P is binary.
pub fn parse(text: &str) -> Result<u64, String> {
    let unreadable = || "write a size such as 256M, 1.5TB or 2GiB".to_owned();
    let text = text.trim().to_ascii_lowercase();
    let is_in_number = |character: char| character.is_ascii_digit() || ".,".contains(character);
    let unit = text.trim_start_matches(is_in_number);
    let number = &text[..text.len() - unit.len()];
    let (power, rest) = match unit.trim_start().split_at_checked(1) {
        None if !unit.is_empty() => return Err(unreadable()),
        None | Some(("b", "")) => (0, ""),
        Some((prefix, rest)) => ("kmgtp".find(prefix).ok_or_else(unreadable)? as i32 + 1, rest),
    };
    let base: f64 = match rest {
        "" | "i" | "ib" => 1024.0,
        "b" => 1000.0,
        _ => return Err(unreadable()),
    };
    let has_fraction = number.parse::<f64>().is_ok_and(|bytes| bytes.fract() != 0.0);
    if power == 0 && (has_fraction || number::could_be_thousands(number, '.')) {
        return Err("a size in bytes is a whole number; leave out the point, or add a unit".into());
    }
    number::check_notation(number)?;
    let bytes = (number.parse::<f64>().map_err(|_| unreadable())? * base.powi(power)).round();
    if bytes < u64::MAX as f64 { Ok(bytes as u64) } else { Err("that size is too large".into()) }
}

#[cfg(test)]
mod tests {
    use super::parse;

    #[test]
    fn sizes_read_as_typed() {
        let cases = [
            ("256M", 256 << 20),
            ("1.5TB", 1_500_000_000_000),
            ("2 GiB", 2 << 30),
            (" 4k ", 4096),
            ("10mb", 10_000_000),
            ("7", 7),
            ("7B", 7),
        ];
        for (text, bytes) in cases {
            assert_eq!(parse(text), Ok(bytes), "{text}");
        }
    }

    #[test]
    fn a_separator_of_thousands_is_refused_with_the_cause() {
        for (text, cause) in [
            ("4.096", "whole number"),
            ("512.000B", "whole number"),
            ("1,200G", "could be 1200 or 1.200"),
            ("1.048.576", "nothing between thousands"),
        ] {
            assert!(parse(text).unwrap_err().contains(cause), "{text}");
        }
    }

    #[test]
    fn what_is_not_a_size_is_refused() {
        for text in
            ["", "M", "-1G", "1,5G", "1.2.3", "5X", "1e9", "nan", "5 Mbit", "5µ", "99999999P"]
        {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
