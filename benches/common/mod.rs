//! Realistic inputs that both benches use.

use std::{io::Write, path::Path};

use arcgate::internals::{
    arcgis::{Token, portal::Person},
    config::{Config, Sources},
    now,
    session::{
        Key, Sessions,
        record::{ISSUER, Issued, Record, SignIn},
    },
    sim,
};
use flate2::{Compression, write::GzEncoder};

/// About what ArcGIS Online issues.
const TOKEN_LENGTH: usize = 300;
const DAY_IN_MILLIS: u64 = 86_400_000;

/// Numbers that look random to a compressor, and are the same in every run.
pub fn noise() -> impl Iterator<Item = u64> {
    let step = |state: &u64| Some(state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1));
    std::iter::successors(Some(0x9e37_79b9_7f4a_7c15), step).map(|state| state >> 33)
}

/// A feature query's result of at least `size` bytes.
pub fn query_result(size: usize) -> Vec<u8> {
    let mut text = String::from(
        r#"{"objectIdFieldName":"OBJECTID","geometryType":"esriGeometryPoint","spatialReference":{"wkid":102100,"latestWkid":3857},"fields":[{"name":"OBJECTID","type":"esriFieldTypeOID"},{"name":"SPECIES","type":"esriFieldTypeString","length":40},{"name":"HEIGHT","type":"esriFieldTypeInteger"}],"features":["#,
    );
    for (id, random) in noise().enumerate() {
        let species = ["Quercus robur", "Tilia cordata", "Acer rubrum", "Ginkgo biloba"][random as usize % 4];
        let (height, x, y) = (random % 37, random as f64 / -163.0, random as f64 / 479.0);
        text += &format!(
            r#"{{"attributes":{{"OBJECTID":{id},"SPECIES":"{species}","HEIGHT":{height}}},"geometry":{{"x":{x:.4},"y":{y:.4}}}}}"#
        );
        if text.len() >= size {
            break;
        }
        text.push(',');
    }
    (text + "]}").into_bytes()
}

/// A layer's description, which holds no URL.
pub fn description(fields: usize) -> Vec<u8> {
    let field = |random: u64| {
        format!(
            r#"{{"name":"FIELD_{random:X}","type":"esriFieldTypeString","alias":"Field {random}","sqlType":"sqlTypeOther","length":{},"nullable":true,"editable":true,"domain":null,"defaultValue":null}}"#,
            random % 255
        )
    };
    let fields = noise().take(fields).map(field).collect::<Vec<_>>().join(",");
    format!(r#"{{"currentVersion":11.3,"id":0,"name":"Parks","type":"Feature Layer","fields":[{fields}]}}"#)
        .into_bytes()
}

/// A PNG signature and incompressible bytes.
pub fn tile(size: usize) -> Vec<u8> {
    b"\x89PNG\r\n\x1a\n".iter().copied().chain(noise().map(|random| random as u8)).take(size).collect()
}

pub fn gzip(plain: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(plain).unwrap();
    encoder.finish().unwrap()
}

/// One layer of a web map, with a URL on `server` to rewrite.
pub fn layer(server: &str) -> String {
    let popup = r#"{"fieldName":"SPECIES","label":"Species","visible":true,"isEditable":false},"#.repeat(11);
    format!(r#"{{"title":"Trees","url":"{server}/rest/services/Trees/FeatureServer/0","fieldInfos":[{popup}{{}}]}},"#)
}

/// Settings for routes that stand beside the one in use.
pub fn other_routes(count: usize, origin: &str) -> String {
    let route = |n| format!("routes.r{n} = {{ path = '/r{n}', upstream = '{origin}/r{n}', federated = false }}\n");
    (0..count).map(route).collect()
}

pub fn read_config(file: &Path) -> Config {
    Config::load(&Sources { file: Some(file.into()), ..Default::default() }).unwrap_or_else(|error| panic!("{error}"))
}

pub fn token(number: usize) -> Token {
    Token::new(&format!("AAPT{number:x>TOKEN_LENGTH$}")).unwrap()
}

/// `load/wrk.lua` spells the same values.
pub fn seeded_cookie(number: usize) -> String {
    format!("{number:043}")
}

pub async fn seed_sessions(sessions: &Sessions, count: usize) {
    for number in 0..count {
        let person = Person {
            username: format!("load{number}").into(),
            full_name: format!("Person Number {number}"),
            org_id: Some(sim::ORG_ID.into()),
            groups: vec![sim::EDITORS_GROUP.into()],
        };
        let sign_in = SignIn {
            person,
            confirmed_at: now(),
            refresh_token: Some(token(count + number)),
            created_at: now(),
            expires_at: now() + DAY_IN_MILLIS,
            exchanged_at: None,
            key_name: None,
        };
        let tokens = vec![Issued::first(ISSUER, token(number), now(), DAY_IN_MILLIS)];
        let record = Record { sign_in: Some(sign_in), last_used: now(), tokens, ..Default::default() };
        sessions.create(Key::of_cookie(seeded_cookie(number).as_bytes()).unwrap(), record).await.unwrap();
    }
}
