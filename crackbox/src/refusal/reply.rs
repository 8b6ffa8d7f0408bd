//! The one mapping of a refusal to what an HTTP client is sent.

use std::time::Duration;

use crackbox_policy::{Denial, Target};
use crackbox_relay::UpstreamError;
use crackbox_relay::body::{self, Body, BoxError};
use http::{HeaderValue, Response, StatusCode, header};
use hyper::ext::ReasonPhrase;
use socket2::SockRef;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use super::{Answer, DenyStyle, Refusal};

/// How long a refused client has to read why before its connection closes.
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(2);

impl Refusal {
    /// The reply for an HTTP client; an error closes its connection instead.
    pub(crate) fn respond(&self, target: Option<&Target>, style: DenyStyle) -> Result<Response<Body>, BoxError> {
        if self.is_silent(style) {
            return Err("denied".into());
        }
        let answer = match self {
            Self::Git(_, Some(answer)) => &**answer,
            Self::Aws(_, dialect) => {
                let (text, content_type) = dialect.error(&self.explanation(target));
                &Answer {
                    status: self.status(),
                    content_type,
                    body: text.into(),
                }
            }
            _ => &Answer {
                status: self.status(),
                content_type: "text/plain; charset=utf-8",
                body: self.text(target, style).into(),
            },
        };
        let mut response = Response::new(body::full(answer.body.clone()));
        *response.status_mut() = answer.status;
        if let Some(phrase) = self.phrase_for_agent(target, style)
            && answer.status == StatusCode::FORBIDDEN
        {
            response.extensions_mut().insert(ReasonPhrase::try_from(phrase)?);
        }
        let headers = response.headers_mut();
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(answer.content_type));
        headers.insert("proxy-status", self.proxy_status().try_into()?);
        if matches!(self, Self::Unidentified) {
            headers.insert(
                header::PROXY_AUTHENTICATE,
                HeaderValue::from_static("Basic realm=\"crackbox\""),
            );
        }
        Ok(response)
    }

    /// Ends a connection that no HTTP server is driving: with a reply if it speaks plain HTTP, else with a reset.
    pub(crate) async fn turn_away(&self, mut stream: TcpStream, target: &Target, style: DenyStyle, speaks_http: bool) {
        if !speaks_http || self.is_silent(style) {
            return crackbox_relay::tunnel::reset(&stream);
        }
        let _ = SockRef::from(&stream).set_linger(None);
        let farewell = async {
            stream
                .write_all(self.raw_response(Some(target), style).as_bytes())
                .await?;
            stream.shutdown().await?;
            // Closing with bytes unread would send a reset, which can overtake the reply.
            tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
        };
        let _ = tokio::time::timeout(FAREWELL_TIMEOUT, farewell).await;
    }

    /// The reply that [`respond`](Self::respond) makes, as HTTP/1.1 text.
    fn raw_response(&self, target: Option<&Target>, style: DenyStyle) -> String {
        let line = self.text(target, style);
        format!(
            "HTTP/1.1 {}\r\nContent-Type: text/plain; charset=utf-8\r\nProxy-Status: {}\r\nContent-Length: {}\r\n\
             Connection: close\r\n\r\n{line}",
            self.status(),
            self.proxy_status(),
            line.len()
        )
    }

    /// The body of the reply.
    fn text(&self, target: Option<&Target>, style: DenyStyle) -> String {
        self.explanation(target) + &self.words_for_agent(target, style).unwrap_or_default()
    }

    /// One line that says what happened, and why.
    fn explanation(&self, target: Option<&Target>) -> String {
        let why = match self {
            // The audit has the address; the sandbox need not learn the inside network.
            Self::Policy(Denial::Address(_, class)) => format!("its address is {class}"),
            _ => self.to_string().replace(char::is_control, " "),
        };
        let verb = if self.is_denial() { "denied" } else { "failed" };
        match target {
            Some(target) => format!("{verb} {target}: {why}\n"),
            None => format!("{verb}: {why}\n"),
        }
    }

    pub(super) fn status(&self) -> StatusCode {
        let (status, _) = self.status_and_error_type();
        status
    }

    fn proxy_status(&self) -> String {
        let (_, error_type) = self.status_and_error_type();
        format!("crackbox; error={error_type}")
    }

    /// The error types are those of RFC 9209 §2.3.
    fn status_and_error_type(&self) -> (StatusCode, &'static str) {
        let bad_gateway = |kind| (StatusCode::BAD_GATEWAY, kind);
        match self {
            Self::Policy(Denial::Address(..)) | Self::OwnListener => {
                (StatusCode::FORBIDDEN, "destination_ip_prohibited")
            }
            Self::Malformed(_) => (StatusCode::BAD_REQUEST, "http_request_error"),
            Self::Unidentified => (StatusCode::PROXY_AUTHENTICATION_REQUIRED, "http_request_denied"),
            Self::Crowded => (StatusCode::TOO_MANY_REQUESTS, "connection_limit_reached"),
            Self::Unresolved(_) => bad_gateway("dns_error"),
            Self::Upstream(UpstreamError::Timeout) => (StatusCode::GATEWAY_TIMEOUT, "connection_timeout"),
            Self::Upstream(UpstreamError::Connect(error)) if error.kind() == std::io::ErrorKind::ConnectionRefused => {
                bad_gateway("connection_refused")
            }
            Self::Upstream(UpstreamError::Connect(_) | UpstreamError::ProxyRefused(_)) => {
                bad_gateway("destination_unavailable")
            }
            Self::Upstream(UpstreamError::Certificate(_)) => bad_gateway("tls_certificate_error"),
            Self::Upstream(UpstreamError::Tls(_)) => bad_gateway("tls_protocol_error"),
            Self::Upstream(_) => bad_gateway("http_protocol_error"),
            Self::Unscrubbable(_) => bad_gateway("http_response_content_coding"),
            Self::LoggedOut(_) => (StatusCode::UNAUTHORIZED, "proxy_configuration_error"),
            Self::NoValue(_) => bad_gateway("proxy_configuration_error"),
            _ => (StatusCode::FORBIDDEN, "http_request_denied"),
        }
    }
}
