//! A page for an operator: what more memory would buy, and what each namespace holds.

use std::fmt::{self, Write};
use std::sync::Arc;

use axum::response::Html;
use axum::routing::{MethodRouter, get};
use chickadee::{Curve, Forecaster};

use crate::caches::Caches;

const HOTTEST: usize = 5;
const STYLE: &str = "body { font: 15px/1.4 system-ui, sans-serif; margin: 2em auto; max-width: 46em; padding: 0 1em }
table { border-collapse: collapse; width: 100% }
th, td { border-bottom: 1px solid #ccc; padding: .3em .6em; text-align: right; vertical-align: top }
th:first-child, td:first-child, th:last-child, td:last-child { text-align: left }
code { display: block; overflow-wrap: anywhere }
svg { width: 100% } svg text { font-size: 13px; text-anchor: middle }";

/// Text that a client may have chosen, which must not become markup.
struct Escaped<'a>(&'a str);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|character| match character {
            '&' | '<' | '>' | '"' | '\'' => write!(f, "&#{};", u32::from(character)),
            other => f.write_char(other),
        })
    }
}

fn bytes(count: f64) -> String {
    let (unit, name) = if count >= 1e6 { (1 << 20, "MiB") } else { (1 << 10, "KiB") };
    format!("{:.0} {name}", count / f64::from(unit))
}

/// A bar for each budget, which is hollow while a cache of that size would still be filling.
fn chart(page: &mut String, curve: &Curve, budget: usize) -> fmt::Result {
    write!(page, r#"<svg viewBox="0 0 600 240" role="img" aria-label="Hit rate against budget">"#)?;
    for (index, point) in curve.points.iter().enumerate() {
        let (middle, height) = (50 + 100 * index, 180.0 * point.hit_rate);
        let (top, colour) =
            (200.0 - height, if point.scale == 1.0 { "#b45309" } else { "#2563eb" });
        let fill = if point.is_warm { colour } else { "none" };
        write!(
            page,
            r#"<rect x="{}" y="{top:.1}" width="60" height="{height:.1}" fill="{fill}" stroke="{colour}"/>"#,
            middle - 30
        )?;
        write!(
            page,
            r#"<text x="{middle}" y="{:.1}">{:.1}%</text>"#,
            top - 6.0,
            100.0 * point.hit_rate
        )?;
        let today = if point.scale == 1.0 { " (now)" } else { "" };
        write!(
            page,
            r#"<text x="{middle}" y="220">{}{today}</text>"#,
            bytes(point.scale * budget as f64)
        )?;
    }
    write!(page, "</svg><p>This is the hit rate at each budget, from {} reads. ", curve.reads)?;
    write!(page, "A hollow bar is too low, as a cache of that size would still be filling.</p>")?;
    curve
        .caveats
        .iter()
        .try_for_each(|caveat| write!(page, "<p>{}</p>", Escaped(&caveat.to_string())))
}

fn render(caches: &Caches, curve: Option<Curve>) -> Result<String, fmt::Error> {
    let mut page = format!(
        r#"<!doctype html><html lang="en"><meta charset="utf-8"><title>Cache</title><style>{STYLE}</style>"#
    );
    page.push_str("<h1>Cache</h1><h2>What more memory would buy</h2>");
    match curve {
        Some(curve) => chart(&mut page, &curve, caches.cache.max_size())?,
        None => page.push_str("<p>There have been too few reads for a forecast.</p>"),
    }
    page.push_str(
        "<h2>Namespaces</h2><table><tr><th>Name<th>Entries<th>Size<th>Hit rate<th>Hottest keys",
    );
    for documents in &caches.kinds {
        let (name, size, metrics) =
            (Escaped(documents.name()), bytes(documents.size() as f64), documents.metrics());
        write!(
            page,
            "<tr><td>{name}<td>{}<td>{size}<td>{:.1}%<td>",
            documents.len(),
            100.0 * metrics.hit_rate()
        )?;
        documents
            .hottest(HOTTEST)
            .iter()
            .try_for_each(|key| write!(page, "<code>{}</code>", Escaped(key)))?;
    }
    page.push_str("</table></html>");
    Ok(page)
}

pub fn route<S: Clone + Send + Sync + 'static>(
    caches: Caches,
    forecaster: Arc<Forecaster>,
) -> MethodRouter<S> {
    get(async move || {
        // Ranking a namespace's keys takes time in proportion to their number.
        let page = tokio::task::spawn_blocking(move || render(&caches, forecaster.curve())).await;
        Html(page.expect("it does not panic").expect("writing to a string succeeds"))
    })
}
