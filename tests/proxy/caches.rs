//! What arcgate remembers between requests: the app's files, and which descriptions need no change.

use std::{
    io::Write,
    sync::{Arc, Mutex},
};

use futures_util::future::join_all;

use crate::support::*;

fn script(word: &str) -> String {
    format!("load('https://old.example.com/gis/rest', '{word}');\n{}", "// padding\n".repeat(100))
}

async fn with_script(changes: &str) -> (World, Browser) {
    let launch = Launch::default();
    launch.write("www/app.js", script("first"));
    let world = World::launch(start_sim().await, &format!("frontend.dir = 'www'\n{changes}"), launch).await;
    let editor = world.sign_in("editor").await;
    (world, editor)
}

#[tokio::test]
async fn a_kept_file_is_checked_for_access_and_costs_a_second_visit_only_a_304() {
    let (world, editor) = with_script("routes.gis.aliases = ['https://old.example.com/gis']").await;
    for coding in ["gzip", ""] {
        let get = || editor.get("/app.js").header("accept-encoding", coding);
        let first = get().await.says(&format!("{}/arcgis/rest", world.proxy.public_url));
        assert_eq!(first.header("content-encoding"), coding);
        assert_eq!(first.header("content-length"), first.body.len().to_string());
        let again = get().header("if-none-match", &format!("\"other\", {}", first.header("etag"))).await.expect(304);
        assert_eq!((again.header("etag"), again.header("vary")), (first.header("etag"), first.header("vary")));
        world.proxy.browser().get("/app.js").header("if-none-match", first.header("etag")).await.expect(401);
    }
    let copy = editor.copy();
    editor.post("/_auth/logout", "").await;
    copy.get("/app.js").await.expect(401);
}

#[tokio::test]
async fn a_changed_or_removed_file_shows_by_itself() {
    let (world, editor) = with_script("").await;
    let path = world.proxy.launch.path("www/app.js");
    let first = editor.get("/app.js").await.says("first");
    let date = path.metadata().unwrap().modified().unwrap();
    world.proxy.launch.write("www/app.js", script("other"));
    if cfg!(unix) {
        std::fs::File::open(&path).unwrap().set_modified(date).unwrap();
    }
    let revalidate = || editor.get("/app.js").header("if-none-match", first.header("etag"));
    eventually("the new text", async || revalidate().await.text().contains("other")).await;
    std::fs::remove_file(path).unwrap();
    eventually("the file is gone", async || editor.get("/app.js").await.status == 404).await;
}

#[cfg(unix)]
#[tokio::test]
async fn a_reload_empties_the_cache() {
    let (world, editor) = with_script("").await;
    let before = editor.get("/app.js").await.says("old.example.com");
    world.reload("frontend.dir = 'www'\nroutes.gis.aliases = ['https://old.example.com/gis']").await;
    editor.get("/app.js").header("if-none-match", before.header("etag")).await.expect(200).says("/arcgis/rest");
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_hundred_first_requests_read_a_file_once_in_whatever_spelling() {
    const LENGTH: usize = 1 << 20;
    let (world, editor) = with_script("").await;
    world.proxy.launch.write("www/large.js", "a".repeat(LENGTH));
    let before = world.proxy.bytes_read();
    let get = |number: usize| editor.get(["/large.js", "/LARGE.js"][number % 2]).header("accept-encoding", "gzip");
    for reply in join_all((0..100).map(|number| get(number).into_future())).await {
        assert_eq!(reply.decoded().len(), LENGTH);
    }
    assert_eq!((world.proxy.bytes_read() - before) / LENGTH as u64, 1);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_folder_larger_than_the_cache_stays_within_its_bound_though_its_readers_stall() {
    let (world, editor) = with_script("").await;
    let before = world.proxy.memory("VmRSS");
    let mut stalled = Vec::new();
    for number in 0..40 {
        let file = std::fs::File::create(world.proxy.launch.path(&format!("www/{number}.png"))).unwrap();
        file.set_len(8 << 20).unwrap();
        stalled.push(editor.get(&format!("/{number}.png")).begin().await.unwrap());
    }
    assert!(world.proxy.memory("VmRSS") < before + (180 << 20));
    for reply in stalled {
        assert_eq!(reply.bytes().await.unwrap().len(), 8 << 20);
    }
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).and_then(|()| encoder.finish()).unwrap()
}

#[tokio::test]
async fn p5_a_description_that_was_unchanged_for_one_request_is_judged_anew_for_another() {
    let text = Arc::new(Mutex::new(String::from("{}")));
    let served = text.clone();
    let headers = ["content-type: application/json", "content-encoding: gzip"];
    let mock = Mock::start(move |_| http_reply(200, &headers, gzip(&served.lock().unwrap()))).await;
    let world = World::before(&mock, "legacy.paths = ['/proxy.ashx']").await;
    let (editor, viewer) = (world.sign_in("editor").await, world.sign_in("viewer").await);
    let describe = async |person: &Browser, description: &str, path: &str| {
        *text.lock().unwrap() = description.into();
        person.get(path).header("accept-encoding", "gzip").await.expect(200)
    };
    for description in [r#"{"fields":[],"capabilities":"Edit"}"#, r#"{"fields":[],"capabilities":"View"}"#].repeat(2) {
        assert_eq!(describe(&editor, description, PARKS).await.body, gzip(description));
    }

    let token = mock.last().token();
    let with_token = format!(r#"{{"fields":[],"icon":"a.png?token={token}"}}"#);
    describe(&viewer, &with_token, PARKS).await;
    assert!(!describe(&editor, &with_token, PARKS).await.text().contains(&token));

    let with_url = format!(r#"{{"fields":[],"url":"{}/arcgis/rest"}}"#, mock.origin);
    describe(&editor, &with_url, &format!("/proxy.ashx?{}{PARKS}", mock.origin)).await.says(&mock.origin);
    describe(&editor, &with_url, PARKS).await.says(&world.proxy.public_url);
}
