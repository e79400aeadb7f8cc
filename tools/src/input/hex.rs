//! Bytes typed as hexadecimal.

/// Decodes hex digits, and ignores any whitespace among them.
pub fn parse(text: &str) -> Result<Vec<u8>, String> {
    let digits: String = text.split_whitespace().collect();
    match digits.chars().find(|character| !character.is_ascii_hexdigit()) {
        Some(character) => Err(format!("{character:?} is not a hex digit")),
        None => hex::decode(digits).map_err(|_| "there is an odd number of hex digits".into()),
    }
}
