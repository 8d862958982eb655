//! The dashboard's files. They hold no data: the page asks for a token and reads `/admin/overview`.

use tidegate_core::base::error::ApiError;
use tidegate_core::wire::reply::Reply;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

pub(crate) fn asset(path: &str) -> Result<Reply, ApiError> {
    let (kind, text) = match path.strip_prefix("/admin/assets/") {
        None => ("text/html", include_str!("index.html")),
        Some("style.css") => ("text/css", include_str!("style.css")),
        Some("icon.svg") => ("image/svg+xml", include_str!("icon.svg")),
        Some("app.js") => ("text/javascript", include_str!("app.js")),
        Some("charts.js") => ("text/javascript", include_str!("charts.js")),
        Some("format.js") => ("text/javascript", include_str!("format.js")),
        Some("panels.js") => ("text/javascript", include_str!("panels.js")),
        Some(_) => return Err(ApiError::new(404, "no such file")),
    };
    let mut reply = Reply::text(&format!("{kind}; charset=utf-8"), text);
    let headers = [
        ("content-security-policy", POLICY),
        ("x-content-type-options", "nosniff"),
        ("referrer-policy", "no-referrer"),
    ];
    reply.headers.extend(headers.map(|(name, value)| (name.into(), value.into())));
    Ok(reply)
}
