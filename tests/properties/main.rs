//! Seeded property tests, and the fuzz targets' saved inputs.

mod operations;
mod parsers;

use std::io::Write;

use arcgate::internals::{arcgis::rejection::Verdict, http::gzip_start, policy::path::CleanPath};
use flate2::{Compression, write};
use proptest::{
    collection::vec,
    prelude::*,
    sample::select,
    test_runner::{Config, RngSeed},
};
use serde_json::Value;

use self::parsers::{bodies, replies};

/// Random bytes seldom reach a parser's depths, so inputs are strung from its own words.
fn strung_from(words: &'static [&'static str]) -> impl Strategy<Value = Vec<u8>> {
    let piece = prop_oneof![12 => select(words).prop_map(Vec::from), 1 => vec(any::<u8>(), 1..3)];
    vec(piece, 0..14).prop_map(|pieces| pieces.concat())
}

fn json(keys: &'static [&'static str], texts: &'static [&'static str]) -> impl Strategy<Value = Value> {
    let object = move |values: BoxedStrategy<Value>| {
        vec((select(keys), values), 0..5).prop_map(|members| members.into_iter().collect::<Value>())
    };
    let leaf = prop_oneof![
        select(&[498, 499, 403, 4980][..]).prop_map(Value::from),
        select(texts).prop_map(Value::from),
        Just(Value::Null)
    ];
    object(
        leaf.prop_recursive(3, 24, 4, move |inner| {
            prop_oneof![vec(inner.clone(), 0..3).prop_map(Value::from), object(inner.clone()), object(inner)]
        })
        .boxed(),
    )
}

fn reply() -> impl Strategy<Value = Value> {
    json(
        &["error", "error", "code", "code", "status", "messages", "features"],
        &["error", "498", "{\"error\":{\"code\":498}}", "}\\"],
    )
}

fn through<W: Write>(mut encoder: W, text: &[u8]) -> W {
    encoder.write_all(text).unwrap();
    encoder
}

fn encodings(text: &[u8]) -> [(&'static str, Vec<u8>); 5] {
    let (level, (front, back)) = (Compression::default(), text.split_at(text.len() / 2));
    let gzip = |text| through(write::GzEncoder::new(Vec::new(), level), text).finish().unwrap();
    [
        ("identity", text.into()),
        ("gzip", [gzip(front), gzip(back)].concat()),
        ("deflate", through(write::ZlibEncoder::new(Vec::new(), level), text).finish().unwrap()),
        ("deflate", through(write::DeflateEncoder::new(Vec::new(), level), text).finish().unwrap()),
        ("br", through(brotli::CompressorWriter::new(Vec::new(), 4096, 2, 16), text).into_inner()),
    ]
}

proptest! {
    #![proptest_config(Config { cases: 600, rng_seed: RngSeed::Fixed(498), failure_persistence: None, ..Config::default() })]

    #[test]
    fn the_verdict_agrees_with_a_full_parse_under_any_layout_encoding_and_chunking(reply in reply(), layout in 0..4, size in prop_oneof![1..40_usize, Just(4096)]) {
        let text = match layout {
            0 => reply.to_string(),
            1 => format!("\u{feff}\r\n{reply:#}"),
            2 => format!("dojo.io.script.jsonp_1._jsonpCallback({reply});"),
            _ => format!("/**/ cb ({reply:#})"),
        };
        let mut verdicts = encodings(text.as_bytes()).map(|(name, body)| {
            let headers = [(http::header::CONTENT_ENCODING, name.parse().unwrap())].into_iter().collect();
            replies::verdict(&headers, body.chunks(size))
        }).to_vec();
        verdicts.dedup();
        prop_assert_eq!(verdicts.len(), 1);
        prop_assert_eq!(verdicts[0] == Verdict::Rejected, replies::is_rejection(&reply));
    }

    #[test]
    fn detector(input in strung_from(&["{", "}", "[", "]", "\"error\":", "\"code\":", "498", ",", "\"", "\\", "cb(", "<p>", "Invalid Token", " "])) {
        parsers::named("detector")(&input);
    }

    #[test]
    fn the_start_of_a_gzip_stream_is_the_start_of_its_text(words in vec(("[a-e]{1,9}|.{1,3}", 1..4_usize), 60..150), level in 1..10_u32, harm: (prop::sample::Index, u8)) {
        let text: String = words.iter().chain(&words).map(|(word, times)| word.repeat(times.pow(4))).collect();
        let mut stream = through(write::GzEncoder::new(Vec::new(), Compression::new(level)), text.as_bytes()).finish().unwrap();
        let mut room = vec![0; text.len().min(1000)];
        prop_assert_eq!(gzip_start::inflate(&stream, &mut room), &text.as_bytes()[..text.len().min(1000)]);
        parsers::named("gzip_start")(&stream[10..10 + harm.0.index(stream.len() - 10)]);
        stream[10 + harm.0.index(12)] ^= harm.1;
        parsers::named("gzip_start")(&stream[10..]);
    }

    #[test]
    fn path(input in strung_from(&["/", "/", "/a", "/0", ".", "%2e", "%2F", "%25", "%252e", "2f", "%20", ";", "é", "%C3%A9", "/deleteFeatures", "/tile", "/jobs", "/query", "/..", "/attachments/1/", "%23", "%3F"])) {
        parsers::named("path")(&[b"/", &input[..]].concat());
    }

    #[test]
    fn dot_segments_are_resolved_as_a_browser_would(segments in vec(select(&["a", "B%20c", ".", ".."][..]), 1..8), has_final_slash: bool) {
        let path = format!("/r/s/{}{}", segments.join("/"), if has_final_slash { "/" } else { "" });
        let in_browser = url::Url::parse(&format!("http://host/outside{path}")).unwrap();
        if let Ok(resolved) = CleanPath::resolve(&path) {
            prop_assert_eq!(format!("/outside{}", resolved.raw_after(0)), in_browser.path());
            prop_assert!(resolved.check_dots(|_| Some(2)).is_err() || in_browser.path().starts_with("/outside/r/s/"));
        }
    }

    #[test]
    fn legacy(input in strung_from(&["https://gis.example", "https%3A%2F%2Fgis.example", "/proxy?", "http://maps.example/app/proxy", "/a", "?", "&", "=", "a=1", ".", "%3F", "%26", "\"", "'", "\\", "é"])) {
        parsers::named("legacy")(&input);
    }

    #[test]
    fn query_and_form(input in strung_from(&["&", "&", "=", "token", "TOKEN=", "%74oken=", "text=", "a", "%", "+", "%26"])) {
        parsers::named("form")(&input);
    }

    #[test]
    fn cookie(input in strung_from(&["arcgate", "arcgate=", "arcgate_signin_1=", "=", ";", " ", "\n", "a", "0123456789012345678901234567890123456789012"])) {
        parsers::named("cookie")(&input);
    }

    #[test]
    fn s1_return_address(input in strung_from(&["/", "/", "\\", ".", "@", ":", "?", "#", "\t", "%2f", "https://listed.example", "http://maps.example", "evil.example"])) {
        parsers::named("return_to")(&input);
    }

    #[test]
    fn broken_multipart(input in strung_from(&["--b", "\r\n--b\r\n", "\r\n", "--", "Content-Disposition: form-data; name=token\r\n\r\n", "content-disposition:a;name=\"url\"\r\n\r\n", "x"])) {
        parsers::named("multipart")(&input);
    }

    #[test]
    fn sound_multipart_loses_its_token_parts_and_nothing_else(parts in vec((select(&["token", "Token", "f", "text"][..]), any::<bool>(), "(\r\n|--|-b|x|token){0,60}"), 0..5)) {
        let spell = |(name, is_file, content): &(&str, bool, String)| {
            format!("--b\r\nContent-Disposition: form-data; name=\"{name}\"{}\r\n\r\n.{}\r\n", if *is_file { "; filename=\"a;name=token\"" } else { "" }, content.replace("\n--", "\n"))
        };
        let whole: String = parts.iter().map(spell).chain(["--b--\r\n".into()]).collect();
        prop_assume!(whole.matches("\r\n--b").count() == parts.len());
        let others: String = parts.iter().filter(|(name, is_file, _)| *is_file || !name.ends_with("oken")).map(spell).chain(["--b--\r\n".into()]).collect();
        prop_assert_eq!(bodies::without_token_parts(whole.as_bytes()), others.as_bytes());
    }

    #[test]
    fn rewriter(input in strung_from(&["https:", "//gis.example", "\\/\\/GIS.example\\/server", "/server", "/", "SEC", "RET", "token", "=", "\":\"", "\"preferredHost\"", "\"tileServers\":[", "]", " (a)", "&amp;", "\\u0026", "'", "urlPrefix:\"", "{", ":", "\"", ",", "x"])) {
        parsers::named("rewriter")(&input);
    }

    #[test]
    fn rewriting_json_equals_editing_its_parse(document in json(&["preferredHost", "tileServers", "urlKey", "a", "b"], &["https://gis.example/server/x", "https://gis.example/server2", "a SECRET"]), is_pretty: bool) {
        fn edited(value: &Value) -> Value {
            let stays = |(key, value): &(&String, &Value)| match key.as_str() {
                "tileServers" => !value.as_array().is_some_and(|list| list.iter().all(Value::is_string)),
                key => key.len() == 1 || !value.is_string(),
            };
            match value {
                Value::String(text) => text.replace("https://gis.example/server/", "http://maps.example/app/a/").replace("SECRET", "").into(),
                Value::Array(items) => items.iter().map(edited).collect(),
                Value::Object(members) => members.iter().filter(stays).map(|(key, value)| (key, edited(value))).collect(),
                other => other.clone(),
            }
        }
        let text = if is_pretty { format!("{document:#}").replace('/', "\\/") } else { document.to_string() };
        prop_assert_eq!(serde_json::from_slice::<Value>(&replies::rewritten(text.as_bytes())).unwrap(), edited(&document));
    }

    #[test]
    fn reply_head(status in select(&["HTTP/1.1 200 OK\r\n", "HTTP/1.1 100 Continue\r\n", "HTT"][..]), input in strung_from(&["\r\n", "\r\n\r\n", "\n", "A: 1\r\n", "B : 2\r\n", " ", "\t", ":", "x", "Content-Length", "Transfer-Encoding : chunked\r\n", "HTTP/1.1 200 OK\r\n"])) {
        parsers::named("reply_head")(&[status.as_bytes(), &input].concat());
    }

    #[test]
    fn conditions(range in "(bytes=)?(0|1|99|100|18446744073709551615)?-(0|1|99|100|18446744073709551615)?(,5-6)?", input in strung_from(&["\nif-match:", "\nif-none-match:", "\nif-range:", "\nif-modified-since:", "\nif-unmodified-since:", "\n", "\n", "\"v1\"", "W/", "\"v2\"", "*", ",", "Sun, 06 Nov 1994 08:49:37 GMT", "Sat, 05 Nov 1994 08:49:37 GMT"])) {
        parsers::named("conditions")(&[b"range:", range.as_bytes(), b"\n", &input].concat());
    }

    #[test]
    fn inject(input in strung_from(&["\u{feff}", "<!doctype html>", "<?xml?>", "<html>", "<head>", "<title>", "</title>", "<style>", "<script>", "</script>", "<!--", "-->", "<meta charset=latin1>", "<meta http-equiv=content-security-policy content='img-src gis.example'>", "<p>", "<", "\"", "é"])) {
        parsers::named("inject")(&input);
    }

    #[test]
    fn csp(input in strung_from(&["default-src ", "script-src ", "script-src-elem ", "img-src ", ";", ",", "\n", "'none' ", "'self' ", "'strict-dynamic' ", "'nonce-a' ", "'nonce-\"' ", "gis.example ", "wss://*.example:* ", "https://gis.example/server/x "])) {
        parsers::named("csp")(&input);
    }

    #[test]
    fn web_map(layers in vec(json(&["url", "url", "styleUrl", "tileUrl", "token", "Token", "layers", "a"], &["/ours", "/ours", "/theirs", "", "agk_1"]), 0..4)) {
        parsers::named("web_map")(serde_json::json!({"operationalLayers": layers, "baseMap": {"baseMapLayers": layers}}).to_string().as_bytes());
    }

    #[test]
    fn ber(input in strung_from(&["0\x02", "0\x04", "$\x03", "$\x06", "\x04\x01a", "\x04\x00", "\x05\x00", "\x1f\x01\x00"])) {
        parsers::named("ber")(&[b"0\x80", &input[..], b"\0\0"].concat());
    }
}

// These write files or clear large buffers, so they get fewer cases.
proptest! {
    #![proptest_config(Config { cases: 40, rng_seed: RngSeed::Fixed(498), failure_persistence: None, ..Config::default() })]

    #[test]
    fn form_reader(choice: u8, input in strung_from(&["&", "token=", "text=", "a", "%", "--b\r\n", "\r\n--b--", "Content-Disposition: form-data; name=token\r\n\r\n"])) {
        parsers::named("form_reader")(&[&[choice], &input[..]].concat());
    }

    #[test]
    fn init(addresses in vec("(https?:)?(//localhost|//localhost:6080|//other\\.example)?(/portal|/server|/é|/_auth)?(/rest/services/Print/GPServer/Task|/rest/services/A/MapServer|/sharing/rest|/proxy\\.ashx)", 1..5)) {
        parsers::named("init")(format!("{addresses:?}").as_bytes());
    }

    #[test]
    fn import(entries in vec(("https?://(a|b)\\.example(/arcgis|/arcgis/rest/services/é)?", select(&["accessToken", "username='a' password", "clientId='a' clientSecret", "hostRedirect", "rateLimit"][..]), "(1|a|\"|\\\\|&#10;|\\[tls\\]|https://c\\.example){1,4}"), 1..4)) {
        let entries: String = entries.iter().map(|(url, name, value)| format!("<serverUrl url='{url}' matchAll='true' {name}='{value}'/>")).collect();
        parsers::named("import")(format!("<ProxyConfig mustMatch='true'><serverUrls>{entries}</serverUrls></ProxyConfig>").as_bytes());
    }
}

#[test]
fn the_fuzz_targets_saved_inputs_hold() {
    let mut inputs = 0;
    for folder in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fuzz/seeds")).unwrap().flatten() {
        for file in folder.path().read_dir().unwrap().flatten() {
            parsers::named(folder.file_name().to_str().unwrap())(&std::fs::read(file.path()).unwrap());
            inputs += 1;
        }
    }
    assert!(inputs >= 7);
}
