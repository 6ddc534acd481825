//! Settles entries that overlap. resource-proxy took the first match (PHP: the last) of the same
//! scheme; arcgate takes the longest match of any scheme.

use super::{Dialect, report::Warnings, server_entry::ServerEntry};

/// Drops the entries that never won. What remains means the same under longest match, and keeps
/// the file's order.
pub(super) fn without_shadowed(
    mut entries: Vec<ServerEntry>,
    dialect: Dialect,
    warnings: &mut Warnings,
) -> Vec<ServerEntry> {
    let last_match_wins = dialect == Dialect::Php;
    if last_match_wins {
        entries.reverse();
    }
    let mut kept: Vec<ServerEntry> = Vec::new();
    for entry in entries {
        let winner = kept.iter().find(|it| covers(it, &entry) && it.target.covers_scheme_of(&entry.target));
        let Some(winner) = winner else {
            kept.push(entry);
            continue;
        };
        let side = if last_match_wins { "below" } else { "above" };
        warnings.add(
            entry.line,
            format!(
                "this entry is left out, as {dialect} gave all its requests to the one on line {}. \
                 To use it, move it {side} that one and import again",
                winner.line
            ),
        );
    }
    if last_match_wins {
        kept.reverse();
    }
    kept
}

/// Makes one route of entries that differ only in their scheme.
pub(super) fn without_twins(entries: Vec<ServerEntry>, dialect: Dialect, warnings: &mut Warnings) -> Vec<ServerEntry> {
    let mut kept: Vec<ServerEntry> = Vec::new();
    for mut entry in entries {
        let twin = kept.iter_mut().find(|it| it.exact == entry.exact && it.target.is_same_place(&entry.target));
        let Some(twin) = twin else {
            kept.push(entry);
            continue;
        };
        // Apps that relied on a credential go on working only if it survives.
        let merit = |it: &ServerEntry| (it.credential.is_some(), it.target.https);
        if merit(&entry) > merit(twin) {
            std::mem::swap(twin, &mut entry);
        }
        if entry.upstream.https && entry.upstream.is_same_place(&twin.upstream) {
            twin.upstream = entry.upstream.clone();
        }
        let remedy = if acts_alike(twin, &entry) {
            "Nothing needs doing"
        } else {
            "Their settings differ and that one's apply: check the route"
        };
        warnings.add(
            entry.line,
            format!(
                "this entry is merged into the one on line {}, \
                 as one route serves both http and https targets. {remedy}",
                twin.line
            ),
        );
    }
    report_takeovers(&kept, dialect, warnings);
    kept
}

/// A narrower entry now also gets requests that a wider one had.
fn report_takeovers(routes: &[ServerEntry], dialect: Dialect, warnings: &mut Warnings) {
    for narrow in routes {
        let differs =
            |wide: &&ServerEntry| wide.credential != narrow.credential || wide.upstream.https && !narrow.upstream.https;
        let takeover = routes.iter().filter(|wide| covers(wide, narrow)).filter(differs).find_map(|wide| {
            let of_scheme = (!narrow.target.covers_scheme_of(&wide.target)).then_some("both http and https targets");
            let of_query = (narrow.exact && dialect != Dialect::Php).then_some("targets with a query too");
            Some((wide.line, of_scheme.or(of_query)?))
        });
        if let Some((line, targets)) = takeover {
            warnings.add(
                narrow.line,
                format!(
                    "this entry now serves {targets}, and so takes some from the one on line {line}. \
                     Check its route's `upstream` and `credential`"
                ),
            );
        }
    }
}

/// Whether `wide` matches every target of `narrow`, schemes aside.
fn covers(wide: &ServerEntry, narrow: &ServerEntry) -> bool {
    if wide.exact {
        narrow.exact && wide.target.is_same_place(&narrow.target)
    } else {
        wide.target.contains(&narrow.target)
    }
}

fn acts_alike(one: &ServerEntry, other: &ServerEntry) -> bool {
    one.upstream.is_same_place(&other.upstream)
        && one.credential == other.credential
        && one.rate_limit == other.rate_limit
}
