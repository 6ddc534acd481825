//! How client.js gets into the frontend's pages, what it is told, and how the frontend's files are compressed.

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

const TAG: &str = r#"<script src="/_auth/client.js"></script>"#;

async fn with_folder(changes: &str) -> World {
    let launch = Launch::default();
    launch.write("www/index.html", "<!doctype html>");
    World::launch(start_sim().await, &format!("frontend.dir = 'www'\n{changes}"), launch).await
}

#[tokio::test]
async fn a_whole_page_loads_the_script_once_and_first_and_a_fragment_does_not() {
    let world = with_folder("").await;
    let editor = world.sign_in("editor").await;
    let long = "<p>text</p>".repeat(100_000);
    // `@` marks where the script belongs.
    let pages = [
        "<!DOCTYPE html>\r\n<html><head><meta charset=utf-8><title>a <script></title>@<script>a()</script>",
        "\u{feff}<!-- <head> --><!doctype html><HTML lang='a>b'><HEAD>@<SCRIPT SRC=a.js></SCRIPT><meta name=a>",
        "<html><head><link href=a.css><meta http-equiv=X-UA-Compatible content=IE=edge>@</head><body onload=a()>",
        "<?xml version='1.0'?>@<body><header>a</header>",
        "<!doctype html>@<div id=map></div>",
        "\u{feff}@<script src=a.js></script><div id=map></div>",
        "<head>@<base href='https://cdn.example/'><title>a</title>",
        "<head>@<meta http-equiv=content-security-policy content=\"script-src 'none'\">",
        "<head>@<!-- <script src='/_auth/client.js'></script> --><body>See /_auth/client.js",
        &format!("<html>@<body>{long}"),
        "<div data-dojo-attach-point='a'><header>${title}</header><script src=a.js></script></div>",
        "<!-- <html> --><style>a{}</style><tr><td>a",
        "",
        "<html><head><script src='../_auth/client.js?v=1'></script>",
        &format!("<html><body>{long}<script src=/_auth/client.js></script>"),
    ];
    for (number, page) in pages.into_iter().enumerate() {
        world.proxy.launch.write(&format!("www/{number}.htm"), page.replace('@', ""));
        let served = editor.get(&format!("/{number}.htm")).await.expect(200).text();
        assert!(served == page.replace('@', TAG), "{page:.200}\n{served:.300}");
    }
}

#[tokio::test]
async fn a_page_keeps_its_encoding_and_gets_public_urls_in_any() {
    let world = with_folder("").await;
    let (editor, public) = (world.sign_in("editor").await, format!("{}/arcgis", world.proxy.public_url));
    let page = |script: &str, server: &str| format!("\u{feff}<html>{script}<body>é🌳<img src='{server}/rest/a'>");
    for (path, unit) in ["/le.html", "/be.html"].into_iter().zip([u16::to_le_bytes, u16::to_be_bytes]) {
        let wide = |text: String| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
        world.proxy.launch.write(&format!("www{path}"), wide(page("", &world.sim.server_url())));
        assert_eq!(editor.get(path).await.body, wide(page(TAG, &public)));
    }

    // The script pushes this declaration beyond where browsers look for one.
    let late = [b"<head><script>", &[b' '; 960][..], b"</script><meta charset=latin1>caf\xe9"].concat();
    world.proxy.launch.write("www/a.html", late);
    let reply = editor.get("/a.html").header("range", "bytes=0-9").await.expect(200).says(TAG);
    assert!(reply.body.ends_with(b"caf\xe9") && reply.header("content-type") == "text/html; charset=windows-1252");
}

#[tokio::test]
async fn injection_can_be_switched_off_and_does_not_hang_on_rewriting() {
    let (on, off) = (with_folder("frontend.rewrite = false").await, with_folder("frontend.inject = false").await);
    on.sign_in("editor").await.get("/").await.says(TAG);
    assert_eq!(off.sign_in("editor").await.get("/").await.text(), "<!doctype html>");
    let below = with_folder("public_url = 'http://localhost:1/maps'").await;
    below.sign_in("editor").await.get("/maps/").await.says(r#"src="/maps/_auth/client.js""#);
}

#[tokio::test]
async fn a_page_that_an_application_streams_gets_the_script_before_its_end_is_written() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let world = World::start(&format!("frontend.upstream = 'http://{}'", listener.local_addr().unwrap())).await;
    let editor = world.sign_in("editor").await;
    let application = async {
        let (mut socket, _) = listener.accept().await.unwrap();
        assert!(socket.read(&mut [0; 4096]).await.unwrap() > 0);
        socket.write_all(b"HTTP/1.1 200 OK\r\ncontent-type: text/html\r\n\r\n<!doct").await.unwrap();
        // The pause is the stimulus: longer than arcgate waits for a document that needs nothing more.
        tokio::time::sleep(std::time::Duration::from_millis(300)).await;
        socket.write_all(format!("ype html><script>a()</script>{:200}", "").as_bytes()).await.unwrap();
        socket
    };
    let (reply, _open) = tokio::join!(editor.get("/").begin(), application);
    let start = reply.unwrap().chunk().await.unwrap().unwrap();
    assert!(start.starts_with(format!("<!doctype html>{TAG}<script>a()").as_bytes()), "{start:?}");
}

#[tokio::test]
async fn a_policy_gains_that_one_script_and_the_routes_to_servers_that_it_names() {
    let app = Mock::start(|request| {
        let policy = format!("content-security-policy: {}", request.header("x-policy"));
        let status = if request.header("if-none-match") == "\"1\"" { 304 } else { 200 };
        http_reply(
            status,
            &["content-type: text/html", "etag: \"1\"", &policy],
            if status == 200 { "<html>" } else { "" },
        )
    })
    .await;
    let alias = "routes.gis.aliases = ['https://gis.example.com/server']";
    let world = World::start(&format!("frontend.upstream = '{}'\n{alias}", app.origin)).await;
    let (editor, public) = (world.sign_in("editor").await, &world.proxy.public_url);
    let cases = [
        ("default-src 'self';img-src *", "default-src 'self';img-src *", ""),
        ("frame-ancestors https://gis.example.com", "frame-ancestors https://gis.example.com", ""),
        ("script-src 'nonce-abc' 'strict-dynamic'", "script-src 'nonce-abc' 'strict-dynamic'", "abc"),
        ("default-src 'none'", "default-src 'none'; script-src @/_auth/client.js; connect-src @/_auth/", ""),
        ("connect-src https:", "connect-src https: @/arcgis/ @/_auth/", ""),
        ("connect-src @ WSS://gis.example.com:443", "connect-src @ WSS://gis.example.com:443 %/arcgis/", ""),
        ("img-src ftp://gis.example.com data:", "img-src ftp://gis.example.com data:", ""),
        ("Form-Action gis.example.com", "Form-Action gis.example.com @/arcgis/", ""),
        ("Script-Src 'unsafe-inline'", "Script-Src 'unsafe-inline' @/_auth/client.js", ""),
        ("script-src *; script-src-elem 'sha256-a'", "script-src *; script-src-elem 'sha256-a' @/_auth/client.js", ""),
        ("img-src *.example.com", "img-src *.example.com @/arcgis/", ""),
        ("img-src gis.example.com/server/rest/", "img-src gis.example.com/server/rest/ @/arcgis/rest/", ""),
        ("img-src gis.example.com/other/", "img-src gis.example.com/other/", ""),
    ];
    for (policy, fitted, nonce) in cases {
        let fitted = fitted.replace('@', public).replace('%', &public.replace("http", "ws"));
        let policy = &policy.replace('@', public);
        let page = editor.get("/").header("x-policy", policy).await.says("client.js");
        assert_eq!(page.header("content-security-policy"), fitted);
        assert_eq!(page.text().split("nonce=\"").nth(1).map_or("", |rest| &rest[..3]), nonce);
        let again = editor.get("/").header("x-policy", policy).header("if-none-match", page.header("etag")).await;
        // The browser keeps the policy of its copy, which has the hashes that the page needs.
        assert_eq!(
            again.expect(304).header("content-security-policy"),
            if policy.contains("sha256") { "" } else { &fitted }
        );
    }
    let page = editor.get("/").header("x-policy", "script-src 'sha256-a' 'strict-dynamic'").await;
    let nonce = page.text().split('"').nth(3).unwrap().to_owned();
    assert_eq!(
        page.header("content-security-policy"),
        format!("script-src 'sha256-a' 'strict-dynamic' 'nonce-{nonce}'")
    );
    assert_eq!((nonce.len(), page.header("etag")), (43, ""));
}

#[tokio::test]
async fn the_script_names_upstreams_and_the_user_only_to_those_who_may_know() {
    let world = with_folder("routes.gis.aliases = ['https://internal.example/gis']").await;
    let (stranger, editor) = (world.proxy.browser(), world.sign_in("editor").await);
    let own = editor.post("/_auth/client.json", "").await.says("internal.example").says("\"editor\"");
    assert_eq!(own.header("cache-control"), "no-store");
    let from_sibling = editor.post("/_auth/client.json", "").header("sec-fetch-site", "same-site");
    let code = editor.get("/_auth/client.js").header("accept-encoding", "gzip").await;
    let again = stranger.get("/_auth/client.js").header("accept-encoding", "gzip");
    again.header("if-none-match", code.header("etag")).await.expect(304);
    let plain = editor.get("/_auth/client.js").await;
    assert!(code.decoded() == plain.body && code.body.len() < plain.body.len() / 2);
    for script in [stranger.post("/_auth/client.json", "").await, from_sibling.await, plain] {
        let text = script.expect(200).text();
        assert!(
            !text.contains("internal.example") && !text.contains("\"editor\"") && !text.contains(&world.sim.origin())
        );
    }

    let without_portal = with_folder(
        "portal = '-'\nfrontend.access = 'public'\nroutes.gis.access = 'public'\nroutes.gis.credential = 'none'",
    )
    .await;
    let visitor = without_portal.proxy.browser();
    visitor.get("/").await.says(TAG);
    visitor.post("/_auth/client.json", "").await.expect(200).says(&without_portal.sim.server_url());
}

#[tokio::test]
async fn files_are_compressed_for_those_who_take_it_with_validators_for_each_form() {
    let world = with_folder("frontend.rewrite = ['*.js']").await;
    let (editor, launch) = (world.sign_in("editor").await, &world.proxy.launch);
    let text = |server: &str, lines| format!("load('{server}/rest');\n{}", "// a comment\n".repeat(lines));
    let (upstream, public) = (world.sim.server_url(), format!("{}/arcgis", world.proxy.public_url));
    for (name, lines, served) in
        [("a.js", 100, &public), ("large.js", 100_000, &public), ("a.css", 100, &upstream), ("a.ttf", 100, &upstream)]
    {
        launch.write(&format!("www/{name}"), text(&upstream, lines));
        let get = |coding| editor.get(&format!("/{name}")).header("accept-encoding", coding);
        let (packed, plain) = (get("br, gzip").await, get("gzip;q=0").await);
        assert!(packed.text() == text(served, lines) && plain.body == text(served, lines), "{name}");
        assert!(packed.body.len() < plain.body.len() / 5 && packed.header("etag") != plain.header("etag"), "{name}");
        let again = get("gzip").header("if-none-match", packed.header("etag")).await.expect(304);
        assert_eq!(again.header("etag"), packed.header("etag"));
        assert_eq!([&packed, &plain, &again].map(|reply| reply.header("vary")), ["Accept-Encoding, Cookie"; 3]);
        launch.write(&format!("www/{name}"), text(&upstream, lines + 1));
        let revalidate = || get("gzip").header("if-none-match", packed.header("etag"));
        eventually("the new text", async || revalidate().await.status == 200).await;
    }
    launch.write("www/a.png", text("", 100));
    assert_eq!(editor.get("/a.png").header("accept-encoding", "gzip").await.header("content-encoding"), "");
}
