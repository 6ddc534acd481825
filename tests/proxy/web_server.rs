//! What a web server did for a site: the right bytes, headers, the way to https, and certificate challenges.

use std::{fs, time::SystemTime};

use crate::support::*;

async fn with_files(changes: &str, launch: Launch) -> (World, Browser) {
    let world = World::launch(
        start_sim().await,
        &format!("frontend.access = 'public'\nfrontend.dir = 'www'\n{changes}"),
        launch,
    )
    .await;
    let visitor = world.proxy.browser();
    (world, visitor)
}

fn set_date(launch: &Launch, name: &str, date: SystemTime) {
    fs::File::options().write(true).open(launch.path(name)).unwrap().set_modified(date).unwrap();
}

#[cfg(unix)]
#[tokio::test]
async fn a_release_shows_when_a_link_moves_or_folders_are_renamed() {
    let launch = Launch::default();
    for release in ["one", "two"] {
        let name = format!("{release}/a.png");
        set_date(launch.write(&name, release), &name, SystemTime::UNIX_EPOCH);
    }
    let link_to = |release| {
        std::os::unix::fs::symlink(release, launch.path("new")).unwrap();
        fs::rename(launch.path("new"), launch.path("www")).unwrap();
    };
    link_to("one");
    let (_world, visitor) = with_files("", launch.clone()).await;
    let first = visitor.get("/a.png").await.says("one");
    link_to("two");
    eventually("the release", async || {
        visitor.get("/a.png").header("if-none-match", first.header("etag")).await.body == "two"
    })
    .await;
    fs::rename(launch.path("two"), launch.path("bad")).unwrap();
    fs::rename(launch.path("one"), launch.path("two")).unwrap();
    eventually("the rollback", async || visitor.get("/a.png").await.body == "one").await;
}

#[cfg(unix)]
#[tokio::test]
async fn a_changed_file_of_the_same_size_and_date_and_a_changed_setting_outdate_a_copy() {
    let launch = Launch::default();
    launch.write("www/a.js", "a");
    let (world, visitor) = with_files("", launch.clone()).await;
    for length in [10, 9 << 20] {
        let write = |byte| set_date(launch.write("www/a.png", vec![byte; length]), "www/a.png", SystemTime::UNIX_EPOCH);
        write(b'a');
        eventually("the file", async || visitor.get("/a.png").await.body.len() == length).await;
        let first = visitor.get("/a.png").await;
        write(b'b');
        let again = || visitor.get("/a.png").header("if-none-match", first.header("etag"));
        eventually("the change", async || again().await.body.starts_with(b"b")).await;
    }
    let script = visitor.get("/a.js").await;
    world.reload("frontend = { access = 'public', dir = 'www', rewrite = false }").await;
    visitor.get("/a.js").header("if-none-match", script.header("etag")).await.expect(200);
}

#[tokio::test]
async fn a_page_of_any_length_gets_client_js_and_a_file_that_shrinks_does_not_end_as_whole() {
    let launch = Launch::default();
    launch.write("www/large.bin", vec![0; 64 << 20]);
    let (_world, visitor) = with_files("", launch.clone()).await;
    for mebibytes in [5, 9] {
        launch.write(&format!("www/{mebibytes}.html"), format!("<html><body>{}", " ".repeat(mebibytes << 20)));
        assert!(visitor.get(&format!("/{mebibytes}.html")).await.body.starts_with(b"<html><script src="));
    }
    let download = visitor.get("/large.bin").begin().await.unwrap();
    fs::File::options().write(true).open(launch.path("www/large.bin")).unwrap().set_len(1).unwrap();
    assert!(download.bytes().await.is_err());
}

#[cfg(unix)]
#[tokio::test]
async fn no_date_or_name_of_a_file_does_harm() {
    use std::{os::unix::ffi::OsStrExt, time::Duration};
    let launch = Launch::default();
    let year = Duration::from_hours(24 * 365);
    for (name, date) in [("old", SystemTime::UNIX_EPOCH - 50 * year), ("new", SystemTime::UNIX_EPOCH + 9000 * year)] {
        set_date(launch.write(&format!("www/{name}.txt"), ""), &format!("www/{name}.txt"), date);
    }
    // Not every file system takes such a name.
    let _ = fs::write(launch.path("www").join(std::ffi::OsStr::from_bytes(b"\xff.txt")), "a");
    let (_world, visitor) = with_files("", launch.clone()).await;
    for (path, status) in
        [("/old.txt", 200), ("/new.txt", 200), ("/%C3%A9.txt", 404), (&format!("/{}", "a".repeat(5000)), 404)]
    {
        visitor.get(path).header("if-modified-since", "Fri, 31 Dec 9999 23:59:59 GMT").await.expect(status);
    }
    assert!(launch.run(&["check"]).await.succeeded);
}

#[tokio::test]
async fn reply_headers_reach_every_reply_and_weaken_none() {
    let launch = Launch::default();
    launch.write("www/index.html", "<html>").write("parks/index.html", "<html>");
    let changes = r#"apps.parks = { dir = 'parks', access = 'public', reply_headers = { X-Frame-Options = 'DENY' } }
        reply_headers = { X-Frame-Options = 'SAMEORIGIN', Cache-Control = 'public, max-age=60', Content-Security-Policy = "script-src 'none'" }"#;
    let (world, visitor) = with_files(changes, launch).await;
    let editor = world.sign_in("editor").await;
    for (path, framing) in
        [("/", "SAMEORIGIN"), ("/missing", "SAMEORIGIN"), (COUNT_PARKS, "SAMEORIGIN"), ("/parks/", "DENY")]
    {
        assert_eq!(visitor.get(path).await.header("x-frame-options"), framing, "{path}");
    }
    assert_eq!(editor.get("/_auth/session").await.header("cache-control"), "no-store");
    assert!(!editor.get(COUNT_PARKS).await.header("cache-control").contains("public"));
    let policies: Vec<_> = visitor.get("/").await.headers.get_all("content-security-policy").iter().cloned().collect();
    assert_eq!(policies, [format!("script-src {}/_auth/client.js", world.proxy.public_url)]);
}

#[tokio::test]
async fn plain_http_leads_to_https_and_serves_challenges_without_a_sign_in() {
    let (authority, port) = (Authority::new(), free_port());
    let launch = Launch::default().with_tls(&authority);
    launch.write("acme/.well-known/acme-challenge/a-B_1", "proof").write("acme/.well-known/security.txt", "Contact:");
    launch.write("acme/.well-known/other", "a").write("acme/secret.txt", "a");
    let changes = format!("tls = {{ redirect_listen = '127.0.0.1:{port}', challenge_dir = 'acme' }}");
    let world = World::launch(start_sim().await, &changes, launch).await;
    let secure = world.proxy.browser().trusting(&authority);
    let plain = secure.at(format!("http://127.0.0.1:{port}"));
    let moved = plain.get("/parks/?a=1").header("host", "evil.example").await.expect(301);
    assert_eq!(moved.location(), format!("{}/parks/?a=1", world.proxy.public_url));
    for browser in [plain, secure] {
        browser.get("/.well-known/acme-challenge/a-B_1").await.expect(200).says("proof");
        browser.get("/.well-known/security.txt").await.expect(200);
        for path in ["other", "acme-challenge/", "acme-challenge/..%2f..%2fsecret.txt"] {
            assert_ne!(browser.get(&format!("/.well-known/{path}")).await.status, 200, "{path}");
        }
    }
}
