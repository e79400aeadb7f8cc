//! Everything about files except their bytes: names, attributes, and the rules for changing them.

mod acl;
mod attributes;
mod computed;
mod listing;
mod namespace;
mod rename;
mod temporaries;
mod worm;
mod xattr;

pub use attributes::{AttributeChanges, Attributes};
pub use listing::DirectoryEntry;
pub use namespace::Creation;
pub use rename::Rename;
pub(crate) use worm::Worm;
pub use xattr::XattrMode;
