//! Turns the `proxy.config` of Esri's resource-proxy into arcgate's settings.
//!
//! Bytes become [`text`], which [`xml`] or [`json`] reads into a [`document`]. [`root`] and
//! [`entry`] give its attributes the meaning they had in the dialect, [`order`] settles entries
//! that overlap, and [`render`] writes the TOML.

mod address;
mod credential;
mod decoding;
mod json;
mod order;
mod proxy_config;
mod referers;
mod render;
mod report;
mod root;
mod server_entry;
#[cfg(test)]
mod tests;
mod xml;

use std::fmt;

use decoding::Text;
pub use report::ImportError;
use report::Warnings;
use server_entry::ServerEntry;

/// Which resource-proxy ran the file. The three read the same attributes differently, and a file
/// does not say whose it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Dialect {
    /// proxy.ashx
    Dotnet,
    /// proxy.jsp
    Java,
    /// proxy.php, with XML or JSON settings
    Php,
}

impl Dialect {
    fn usual_path(self) -> &'static str {
        match self {
            Self::Dotnet => "/proxy/proxy.ashx",
            Self::Java => "/proxy/proxy.jsp",
            Self::Php => "/proxy/proxy.php",
        }
    }
}

impl fmt::Display for Dialect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Dotnet => "the .NET proxy",
            Self::Java => "the Java proxy",
            Self::Php => "the PHP proxy",
        })
    }
}

/// The outcome of an import.
pub struct Imported {
    /// A complete settings file. It holds the old file's secrets.
    pub toml: String,
    /// What was changed or left out, in the order of the old file's lines. Free of secrets.
    pub warnings: Vec<String>,
}

impl fmt::Debug for Imported {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Imported").field("warnings", &self.warnings).finish_non_exhaustive()
    }
}

/// Converts a `proxy.config`. `path` is where apps call the proxy, if not at the dialect's usual
/// place.
pub fn convert(file: &[u8], dialect: Dialect, path: Option<&str>) -> Result<Imported, ImportError> {
    let path = path.unwrap_or(dialect.usual_path());
    if !path.starts_with('/') || crate::config::local_path(path).is_err() {
        return Err(ImportError::BadPath);
    }

    let mut warnings = Warnings::default();
    let text = Text::decode(file, dialect)?;
    let first_bracket = text.as_str().matches(['<', '{']).next();
    let document = if first_bracket == Some("{") {
        json::read(&text, dialect, &mut warnings)?
    } else {
        xml::read(&text, dialect, &mut warnings)?
    };

    let root_line = document.root.line;
    let referers = root::allowed_referers(document.root, dialect, &mut warnings);
    let mut entries = Vec::new();
    for element in document.entries {
        entries.extend(ServerEntry::read(element, dialect, &mut warnings)?);
    }
    let mut entries = order::without_shadowed(entries, dialect, &mut warnings);
    for entry in &mut entries {
        entry.keep_credential_off_plain_http(&mut warnings);
    }
    let routes = order::without_twins(entries, dialect, &mut warnings);
    if routes.is_empty() {
        return Err(ImportError::NoRoutes { line: root_line, warnings: warnings.into_lines() });
    }

    warnings.add(
        root_line,
        "the imported routes are public and writable, as they were before, and a referer is no authentication. \
         The comments in the output say what to tighten and how to move on to per-person sign-in",
    );
    Ok(Imported { toml: render::settings(path, &referers, &routes), warnings: warnings.into_lines() })
}
