//! Tables of codes with their meanings.

/// Declares named constants of a newtype, and a `words` method that describes each value. The
/// `unnamed` values get a description but no constant, because nothing in the program refers to
/// them.
macro_rules! named {
    (
        $type:ident { $($name:ident = $value:expr, $words:literal;)* }
        $(unnamed { $($other:literal, $other_words:literal;)* })?
    ) => {
        impl $type {
            $(#[doc = $words] pub const $name: Self = Self($value);)*

            /// What it means, if it is one that we know.
            pub fn words(self) -> Option<&'static str> {
                match self {
                    $(Self::$name => Some($words),)*
                    $($(Self($other) => Some($other_words),)*)?
                    _ => None,
                }
            }
        }
    };
}
pub(super) use named;
