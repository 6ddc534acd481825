//! Reads an app's folder, and tells which servers it calls.
//!
//! [`scan`] reads the files, [`mention`] finds the addresses in their text, [`proposal`] decides what each server
//! needs, [`site`] finds the apps, and [`render`] writes that down as settings.

mod coverage;
mod mention;
mod names;
mod proposal;
mod render;
mod scan;
mod site;
mod web_config;

pub use self::{
    coverage::{closed_to_visitors, uncovered},
    proposal::Proposal,
    render::{advice, settings},
    scan::{Survey, shown},
};
