//! What the sender of a request asks of a pool, and what it learns of a failure.

use std::{error::Error, fmt, sync::Arc};

use crate::http::BoxError;

#[derive(Clone, Copy)]
pub struct SendOptions {
    pub reuse: Reuse,
    pub may_use_http2: bool,
    /// A tile is taken to be answered quickly, although its address has never been asked for.
    pub is_tile: bool,
}

/// Which connections may carry a request.
#[derive(Clone, Copy, PartialEq)]
pub enum Reuse {
    /// For a request that will be repeated if its connection breaks.
    Any,
    /// For a write: only one that the server is not about to close.
    RecentOnly,
    /// A new HTTP/1.1 connection.
    None,
}

#[derive(Debug)]
pub enum SendError {
    /// Nothing was written.
    Unreachable(BoxError),
    /// HTTP/2 proves that the server did not process the request (RFC 9113, 8.7).
    Unprocessed(BoxError),
    /// The server may have acted.
    Broken(BoxError),
}

impl SendError {
    pub fn cause(&self) -> &(dyn Error + 'static) {
        let (Self::Unreachable(cause) | Self::Unprocessed(cause) | Self::Broken(cause)) = self;
        &**cause
    }
}

/// The failure of a handshake that several requests waited for. It names the cause as its source,
/// which `Arc` would skip.
#[derive(Clone, Debug)]
pub struct SharedFailure(pub Arc<BoxError>);

impl fmt::Display for SharedFailure {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("cannot connect")
    }
}

impl Error for SharedFailure {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(&**self.0)
    }
}
