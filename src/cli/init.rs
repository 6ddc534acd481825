//! `arcgate init`: settings for an app's folder. It contacts nothing, and writes no file.

use std::{
    io::Write,
    path::{Component, PathBuf},
};

use anyhow::{Context, ensure};
use clap::Args;

use crate::{
    config::{Config, Flag, Sources},
    init::{self, Proposal, Survey},
};

#[derive(Args)]
pub struct InitArguments {
    /// The folder that holds an app's index.html, or a folder of apps
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// The portal, such as https://www.arcgis.com or https://gis.example.com/portal
    #[arg(long, value_name = "URL")]
    portal: String,
    /// The client id of the OAuth application that you registered there
    #[arg(long, value_name = "ID")]
    client_id: String,
    /// The address that people will open, such as https://maps.example.com
    #[arg(long, value_name = "URL")]
    public_url: String,
    /// An organisation whose members may sign in; needed on ArcGIS Online, and may be repeated
    #[arg(long, value_name = "ID")]
    allow_org: Vec<String>,
}

pub fn run(arguments: InitArguments, out: &mut impl Write) -> anyhow::Result<()> {
    let name = arguments.folder.display();
    let readable = arguments.folder.canonicalize().and_then(|folder| folder.read_dir().map(|_| folder));
    let real =
        readable.with_context(|| format!("cannot read the folder {name}; name the one that holds index.html"))?;
    // A link keeps its name, because a release may go live by moving it.
    let goes_up = arguments.folder.components().any(|part| part == Component::ParentDir);
    let folder = if goes_up { real.clone() } else { std::path::absolute(&arguments.folder)? };
    ensure!(folder.to_str().is_some(), "the path of {name} is not Unicode, so no settings file can name it");
    let values = [
        ("DIR", "frontend.dir", folder.display().to_string()),
        ("--portal", "portal.url", arguments.portal),
        ("--client-id", "portal.client_id", arguments.client_id),
        ("--public-url", "public_url", arguments.public_url),
        ("--allow-org", "signin.allow.orgs", arguments.allow_org.join(",")),
    ];
    let given = values.into_iter().filter(|(name, _, value)| *name != "--allow-org" || !value.is_empty());
    let flags = given.map(|(name, key, value)| Flag { name, key: key.into(), value }).collect();
    let config = Config::load(&Sources { flags, ..Sources::default() })?;
    let portal = config.portal.as_ref().context("--client-id is empty")?;

    let survey = Survey::of_site(&real);
    survey.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    let proposal = Proposal::new(&config, portal, &folder, &survey);
    out.write_all(init::settings(&proposal).as_bytes())?;
    eprint!("{}", init::advice(&proposal));
    Ok(())
}
