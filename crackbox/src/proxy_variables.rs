//! The environment variables that point a client at the proxy.

/// Servers that listen on every address print `0.0.0.0` as theirs, and dialling it leads to loopback.
const NO_PROXY: &str = "localhost,127.0.0.1,::1,0.0.0.0";

/// Each name with its value. They come in both letter cases, since clients differ on which they read.
pub fn proxy_variables(proxy_url: &str) -> impl Iterator<Item = (String, String)> {
    let variables = [
        ("HTTP_PROXY", proxy_url),
        ("http_proxy", proxy_url),
        ("HTTPS_PROXY", proxy_url),
        ("https_proxy", proxy_url),
        ("ALL_PROXY", proxy_url),
        ("all_proxy", proxy_url),
        ("NO_PROXY", NO_PROXY),
        ("no_proxy", NO_PROXY),
        // Node ignores the others unless this is set.
        ("NODE_USE_ENV_PROXY", "1"),
    ];
    variables.into_iter().map(|(name, value)| (name.into(), value.into()))
}
