//! Tries the portal, and arcgate's registration there.

use std::io;

use super::{
    reach::{self, TIMEOUT},
    report::{
        Finding::{self, Broken, Doubtful, Good},
        Report,
    },
};
use crate::{
    arcgis::{
        Token,
        portal::{CallError, Client, OAuth},
    },
    config::Portal,
    crypto::random_text,
    gateway::Gateway,
    http::{root_cause, windows_auth::windows_authentication},
};

/// Returns the app's own token, if the portal gives one.
pub async fn check(
    gateway: &Gateway,
    client: &Client,
    portal: &Portal,
    report: &mut Report<'_>,
) -> io::Result<Option<Token>> {
    let (key, address) = match &gateway.config.internal_portal {
        Some(internal) => ("portal.internal_url", &internal.internal_url),
        None => ("portal.url", &portal.url),
    };
    if !report.add("portal", reach::connect(&gateway.process.connector, address).await)? {
        return Ok(None);
    }
    match client.server_info(&format!("{}/sharing", portal.url), &Default::default(), TIMEOUT).await {
        Ok(info) => report.add("portal", Finding::of_clock(info.clock_skew))?,
        Err(error) => {
            let mut finding = format!("{address}/sharing/rest/info: {error}");
            if !finding.contains("Windows authentication") {
                finding += &format!(" {key} must end with the portal's context, such as /portal or /arcgis.");
            }
            return report.add("portal", Broken(finding)).map(|_| None);
        }
    };
    let (finding, app_token) = client_secret(client, portal).await;
    report.add("portal", finding)?;
    report.add("portal", redirect_uri(client, portal, gateway.config.redirect_uri()).await)?;
    Ok(app_token)
}

async fn client_secret(client: &Client, portal: &Portal) -> (Finding, Option<Token>) {
    let Some(secret) = &portal.client_secret else { return (Good("there is no client secret to try".into()), None) };
    let token_url = portal.url.join("/sharing/rest/oauth2/token");
    let finding = match client.app_token(&token_url, &portal.client_id, &secret.current()).await {
        Ok(grant) => return (Good("takes the client id and secret".into()), Some(grant.token)),
        Err(error) if error.mentions("secret") => Broken(format!(
            "{error}. Copy portal.client_secret anew from the app's item page; \
             ARCGATE_PORTAL__CLIENT_SECRET wins over the file."
        )),
        Err(error) if error.mentions("client_id") => {
            Broken(format!("{error}. Copy portal.client_id from the app's item page, at this portal."))
        }
        Err(error @ CallError::Refused { .. }) => {
            Good(format!("gives this app no token of its own ({error}), so only a sign-in can try the secret"))
        }
        Err(error) => Broken(error.to_string()),
    };
    (finding, None)
}

async fn redirect_uri(client: &Client, portal: &Portal, uri: String) -> Finding {
    let url = OAuth::new(client.clone(), portal.clone(), uri.clone()).authorize_url("check", &random_text());
    let page = async {
        let reply = client.get(&url).send().await?;
        let is_challenge = windows_authentication(reply.status(), reply.headers()).is_some();
        reply.text().await.map(|page| (page.to_lowercase(), is_challenge))
    };
    match page.await {
        Err(error) => Broken(format!("its sign-in page does not load: {}", root_cause(&error.without_url()))),
        Ok((_, true)) => Doubtful(format!(
            "its sign-in page asks for Windows authentication, so only a browser can try the redirect URI. \
             See that {uri} is among the app's redirect URLs. If sign-in fails after it, set portal.internal_url."
        )),
        Ok((page, _)) if page.contains("invalid redirect_uri") => {
            Broken(format!("refuses the redirect URI. Add {uri} to the app's redirect URLs, or correct public_url."))
        }
        Ok((page, _)) if page.contains("invalid client_id") => {
            Broken("its sign-in page does not know portal.client_id. Copy it from the app's item page.".into())
        }
        Ok(_) => Good("its sign-in page has no complaint about the redirect URI".into()),
    }
}
