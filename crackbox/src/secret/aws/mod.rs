//! AWS's keys sign requests and are never sent. The sandbox signs with the placeholders; [`check`] verifies that
//! signature and takes it off, and `swap` then has [`sign`] put on one made with the real values.

mod calls;
mod chunks;
mod claim;
mod keys;
mod payload;
mod version2;
mod version4;

use std::sync::Arc;

use aws_lc_rs::constant_time::verify_slices_are_equal;
use crackbox_policy::Target;
use crackbox_relay::body::Body;
use http::request;

pub(crate) use self::calls::Grant;
use self::chunks::Chain;
use self::claim::{Claim, Version};
use self::keys::Keys;
pub(crate) use self::keys::{KEY_ID, SECRET_KEY, SESSION_TOKEN, made_up_key_id};
use self::payload::Payload;
use super::Secret;
use super::replace::Pair;
use crate::refusal::Refusal;
use crate::refusal::aws::Dialect;

/// Proof that the sandbox signed a request, and that it may make that call. It travels in the request's extensions.
#[derive(Clone)]
struct Checked {
    /// The sandbox's own signature.
    signature: String,
    signing: Signing,
}

#[derive(Clone)]
enum Signing {
    Version2(version2::Signing),
    Version4(version4::Signing, Payload),
}

/// The chains of chunk signatures that the sandbox sends, and that the origin is to get.
#[derive(Clone)]
struct SignedChunks {
    from: Chain,
    to: Chain,
}

/// Whether `target` is one of the hosts that requests are signed for.
pub(crate) fn is_for(secrets: &[Arc<Secret>], target: &Target) -> bool {
    grant_for(secrets, target).is_some()
}

/// Judges a request that names the made-up key. Any other passes as it is, and gets nothing of the real keys.
///
/// This must see the head as the client sent it, since the signature may cover fields that a proxy removes.
pub(crate) async fn check(
    secrets: &[Arc<Secret>],
    target: &Target,
    is_tls: bool,
    request: &mut request::Parts,
    body: Body,
) -> Result<Body, Refusal> {
    let (Some(grant), Some(made_up)) = (grant_for(secrets, target), Keys::made_up(secrets)) else {
        return Ok(body);
    };
    let dialect = Dialect::of(request, None);
    let Some(claim) = Claim::read(request, made_up.id).map_err(|why| dialect.refusal(why))? else {
        return Ok(body);
    };
    let dialect = Dialect::of(request, Some(claim.service()));
    let judged = if is_tls || grant.takes_plain_http(target) {
        judge(grant, &made_up, claim, request, body).await
    } else {
        Err("requests are signed only over HTTPS, unless --aws-endpoint names the host with http://".into())
    };
    judged.map_err(|why| dialect.refusal(why))
}

async fn judge(
    grant: &Grant,
    made_up: &Keys<'_>,
    claim: Claim,
    request: &mut request::Parts,
    body: Body,
) -> Result<Body, String> {
    grant.check_service(claim.service())?;
    let (payload, content, body) = payload::read(&claim, request, body).await?;
    grant.check_call(claim.service(), request, content.as_deref())?;
    let is_claimed =
        |signature: &str| verify_slices_are_equal(signature.as_bytes(), claim.signature.as_bytes()).is_ok();
    let signing = match &claim.version {
        Version::Two { expires } => {
            let mut candidates = version2::Signing::candidates(request, *expires).into_iter();
            let found = candidates.find(|signing| is_claimed(&signing.signature(made_up, request)));
            found.map(Signing::Version2)
        }
        Version::Four(scope) => {
            let signing = version4::Signing::new(scope, &payload);
            let is_right = is_claimed(&signing.signature(made_up, request)?);
            is_right.then_some(Signing::Version4(signing, payload))
        }
    };
    let signing = signing.ok_or("the signature is not the one that the sandbox's AWS_SECRET_ACCESS_KEY gives")?;
    claim::take_off(request)?;
    request.extensions.insert(Checked {
        signature: claim.signature,
        signing,
    });
    Ok(body)
}

fn grant_for<'a>(secrets: &'a [Arc<Secret>], target: &Target) -> Option<&'a Grant> {
    let secret = secrets.iter().find(|secret| secret.options.aws.is_some())?;
    secret.options.aws.as_deref().filter(|_| secret.is_for(target))
}

/// Whether `request` is to be signed with the real keys.
pub(super) fn is_checked(request: &request::Parts) -> bool {
    request.extensions.get::<Checked>().is_some()
}

/// Signs `request` if it was checked. Its head must now be as the origin will get it.
///
/// Returns what takes the real signature out of the reply, since AWS's errors quote it.
pub(super) fn sign(secrets: &[Arc<Secret>], request: &mut request::Parts) -> Result<Option<Arc<Pair>>, Refusal> {
    let Some(checked) = request.extensions.remove::<Checked>() else {
        return Ok(None);
    };
    let (Some(made_up), Some(real)) = (Keys::made_up(secrets), Keys::real(secrets)) else {
        return Err(Refusal::Withdrawn);
    };
    let signature = match &checked.signing {
        Signing::Version2(signing) => signing.sign(&real, request),
        Signing::Version4(signing, _) => signing.sign(&real, request),
    };
    let signature = signature.map_err(Refusal::Malformed)?;
    if let Signing::Version4(signing, payload) = &checked.signing
        && payload.has_signed_chunks()
    {
        request.extensions.insert(SignedChunks {
            from: Chain::new(signing.scope(), &made_up, &checked.signature),
            to: Chain::new(signing.scope(), &real, &signature),
        });
    }
    Ok(Some(Pair::new(
        &SECRET_KEY.into(),
        signature.as_bytes(),
        checked.signature.as_bytes(),
    )))
}

/// The body of a request that has been signed. If it is in signed chunks, each is signed again as it passes.
pub(super) fn sign_body(request: &request::Parts, body: Body) -> Body {
    match request.extensions.get::<SignedChunks>() {
        Some(chains) => chunks::sign_again(body, chains.from.clone(), chains.to.clone()),
        None => body,
    }
}
