//! Parsers for flags that take a quantity. Clap puts the flag's name in their errors.

const LARGEST: f64 = 1e12;
const SMALLEST: f64 = 1e-6;

fn within(text: &str, least: f64, most: f64, wanted: &'static str) -> Result<f64, &'static str> {
    text.trim().parse().ok().filter(|number| (least..=most).contains(number)).ok_or(wanted)
}

pub fn positive(text: &str) -> Result<f64, &'static str> {
    within(text, SMALLEST, LARGEST, "give a number above zero, from 0.000001 to 1e12")
}

pub fn not_negative(text: &str) -> Result<f64, &'static str> {
    within(text, 0.0, LARGEST, "give a number from 0 to 1e12")
}

pub fn share(text: &str) -> Result<f64, &'static str> {
    within(text, 0.0, 1.0, "give a number from 0 to 1")
}

pub fn count(text: &str) -> Result<u32, &'static str> {
    text.trim().parse().ok().filter(|&count| count > 0).ok_or("give a whole number above zero")
}
