pub mod codec;
pub mod recording;
