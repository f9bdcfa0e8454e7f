//! What a caller is told of a failure. Why it was refused is for the audit log alone.

use std::borrow::Cow;

use axum::{
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use serde_json::json;

use crate::audit::Reason;

pub(crate) struct Error(pub(crate) StatusCode, pub(crate) Cow<'static, str>);

impl Error {
    /// Also for what is another tenant's.
    pub(crate) const NOT_FOUND: Self =
        Self(StatusCode::NOT_FOUND, Cow::Borrowed("there is no such thing"));

    pub(crate) fn bad_request(why: impl Into<String>) -> Self {
        Self(StatusCode::BAD_REQUEST, why.into().into())
    }
}

/// A sender waits at 401, 403 and 503, which an operator can mend, and gives up at 422.
impl From<Reason> for Error {
    fn from(reason: Reason) -> Self {
        use Reason::*;
        let (status, message) = match reason {
            MissingHeaders | UnknownDeployment | Revoked | BadSignature | ExpiredSecret
            | NoClientCertificate | BadToken => (StatusCode::UNAUTHORIZED, "not authenticated"),
            WrongDeployment | WrongTenant | WrongNode | WrongStream | TooManyStreams
            | EventOfAnotherNode | UnknownKey | NewerFormat => {
                (StatusCode::FORBIDDEN, "not allowed")
            }
            Malformed | Unsigned | BadEventSignature | CheckpointMismatch | NeverProven => {
                (StatusCode::UNPROCESSABLE_ENTITY, "not accepted")
            }
            TooLarge => (StatusCode::PAYLOAD_TOO_LARGE, "too large"),
            TooSlow => (StatusCode::REQUEST_TIMEOUT, "too slow"),
            Busy => (StatusCode::TOO_MANY_REQUESTS, "busy; try again"),
        };
        Self(status, message.into())
    }
}

impl From<anyhow::Error> for Error {
    fn from(error: anyhow::Error) -> Self {
        tracing::error!("a request failed: {error:#}");
        Self(StatusCode::SERVICE_UNAVAILABLE, "the database is not available; try again".into())
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let Self(status, message) = self;
        let mut response = (status, super::json(&json!({"error": message}))).into_response();
        let more = match status {
            StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, "Bearer")),
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
                Some((header::RETRY_AFTER, "1"))
            }
            _ => None,
        };
        response
            .headers_mut()
            .extend(more.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }
}
