//! Everything about files except their bytes: names, attributes, and the rules for changing them.

mod acl;
mod attributes;
mod computed;
mod listing;
mod namespace;
mod placing;
mod rename;
mod temporaries;
mod xattr;

pub use attributes::Attributes;
pub use listing::{DirectoryEntry, in_order_of_creation};
pub use namespace::Creation;
pub use placing::{Node, UnnamedFile};
pub use rename::Rename;
pub use xattr::XattrMode;
