//! Parsers for flags that take a quantity. Clap puts the flag's name in their errors.

use crate::output::note;

const LARGEST: f64 = 1e12;
const SMALLEST: f64 = 1e-6;

/// Whether `text` could be a whole number with one thousands `separator`, as `1.200` could.
pub fn could_be_thousands(text: &str, separator: char) -> bool {
    text.matches(separator).count() == 1 && is_grouped(text, separator)
}

/// Whether `text` is digits in groups of three, as `1,200` and `12,345,678` are.
pub fn is_grouped(text: &str, separator: char) -> bool {
    let is_digits = |group: &str| group.bytes().all(|byte| byte.is_ascii_digit());
    let Some((first, rest)) = text.split_once(separator) else { return false };
    (1..=3).contains(&first.len())
        && is_digits(first)
        && !first.starts_with('0')
        && rest.split(separator).all(|group| group.len() == 3 && is_digits(group))
}

/// Checks that a number has at most a decimal point, and no thousands separator. Where the point
/// could have been meant as a separator, as in `1.200`, it tells the user how the number is read.
pub fn check_notation(text: &str) -> Result<(), String> {
    if could_be_thousands(text, ',') {
        let whole = text.replace(',', "");
        let decimal = text.replace(',', ".");
        return Err(format!("{text} could be {whole} or {decimal}; write it without a comma"));
    }
    if text.contains(',') || text.matches('.').count() > 1 {
        return Err("write a point for decimals, and nothing between thousands".to_owned());
    }
    if could_be_thousands(text, '.') {
        let whole = text.replace('.', "");
        note(format_args!("{text} is read with a decimal point; if you mean {whole}, write that"));
    }
    Ok(())
}

fn parse_in_range(text: &str, least: f64, most: f64, advice: &str) -> Result<f64, String> {
    let text = text.trim();
    check_notation(text)?;
    let number = text.parse().ok().filter(|number| (least..=most).contains(number));
    number.ok_or_else(|| advice.to_owned())
}

pub fn positive(text: &str) -> Result<f64, String> {
    parse_in_range(text, SMALLEST, LARGEST, "give a number above zero, from 0.000001 to 1e12")
}

pub fn not_negative(text: &str) -> Result<f64, String> {
    parse_in_range(text, 0.0, LARGEST, "give a number from 0 to 1e12")
}

pub fn share(text: &str) -> Result<f64, String> {
    parse_in_range(text, 0.0, 1.0, "give a number from 0 to 1")
}

pub fn count(text: &str) -> Result<u32, &'static str> {
    let count = text.trim().parse().ok().filter(|&count| count > 0);
    count.ok_or("give a whole number above zero, with no point or comma")
}
