//! Takes tokens out of text, and rewrites URL prefixes in it. It knows nothing of sessions.

pub mod addresses;
pub mod document;
pub mod rewriter;
mod segment;
mod text_stream;
pub mod unchanged;
mod utf16;
pub mod validators;
