pub mod sim {
    pub use crate::sim::*;
}

pub mod arcgis {
    pub use crate::arcgis::*;
}

pub mod config {
    pub use crate::config::*;
}

pub mod forward {
    pub use crate::forward::web_map;
}

pub mod frontend {
    pub use crate::frontend::{csp, inject, integrity};
}

pub mod http {
    pub use crate::http::*;
}

pub mod import {
    pub use crate::import::*;
}

pub mod init {
    pub use crate::init::*;
}

pub mod policy {
    pub use crate::policy::*;
}

pub mod rewrite {
    pub use crate::rewrite::*;
}

pub mod server {
    pub use crate::server::tls::pkcs12;
}

pub mod session {
    pub use crate::session::*;
}

pub mod store {
    pub use crate::store::*;
}

pub use crate::clock::now;
