//! What an administrator can do about each kind of failure.

use crate::telemetry::activity::FailureCode;

pub fn remedy(code: FailureCode) -> &'static str {
    match code {
        FailureCode::Arcgate(code) => own_remedy(code.trim_start_matches("ARCGATE_")),
        FailureCode::ArcGis(498 | 499) | FailureCode::Http(498 | 499) => {
            "The service wants a token, and this route adds none. Give the route a credential."
        }
        FailureCode::ArcGis(401 | 403) | FailureCode::Http(401 | 403) => {
            "Share the item with this person, or with the route's account, and check that they may do this."
        }
        FailureCode::ArcGis(404) | FailureCode::Http(404) => {
            "Check the service's name and folder, and the route's upstream. A missing tile is normal outside a cache."
        }
        FailureCode::ArcGis(429) | FailureCode::Http(429) => {
            "The server is limiting requests. Give the route a rate_limit."
        }
        FailureCode::ArcGis(0 | 500..) | FailureCode::Http(500..) => {
            "See whether the service is started, and read the server's log in ArcGIS Server Manager."
        }
        FailureCode::ArcGis(_) | FailureCode::Http(_) => {
            "The server does not accept what the app asks. Check that the layer and its fields still exist."
        }
    }
}

fn own_remedy(code: &str) -> &'static str {
    match code {
        "SIGNED_OUT" => "The person must sign in again, or make a new personal key.",
        "SIGN_IN_FAILED" => "Check that people open exactly public_url, and that they accept its cookies.",
        "NOT_ADMITTED" => "If this person should have access, add them to the allow list that applies.",
        "OPERATION_REFUSED" => "See the route's read_only, reads and allow_admin.",
        "ORIGIN_REFUSED" => "Add the page's origin to cors.origins, or on a legacy path to legacy.allowed_referers.",
        "TARGET_REFUSED" => "Add a route or an alias for the server that the app names.",
        "NOT_FOUND" => "Add a route for this path, or correct the app's address.",
        "BODY_TOO_LARGE" => "Raise limits.max_body if uploads of this size are wanted.",
        "RATE_LIMITED" => "Raise the route's rate_limit. Behind a balancer, set trusted_proxies.",
        "SLOW_REQUEST" => "The client's connection is slow or broken. See limits.request_timeout.",
        "BAD_REQUEST" | "WRONG_METHOD" | "URL_TOO_LONG" => "The app or the script that sends this must change.",
        "STORE_UNAVAILABLE" => "See the session store's state at the top of this page, and the log.",
        "NO_ROOM" => {
            "See the disk under data_dir, limits.max_spool, limits.max_reply_memory and outbound.max_connections."
        }
        "SETTINGS_CHANGED" => "A reload met this request on its way. The client can send it again.",
        "UPSTREAM_SLOW" => "Look at the server's load, or raise outbound.timeout.",
        "OUTCOME_UNKNOWN" => "Check in ArcGIS whether the change was made before anyone repeats it.",
        _ => "Run `arcgate check --connect`, which tries the portal and each server.",
    }
}
