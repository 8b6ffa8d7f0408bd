//! Orders one certificate from an ACME CA (RFC 8555).

use std::sync::Arc;
use std::time::Duration;

use crackbox_relay::body::BoxError;
use crackbox_store::Store;
use instant_acme::{
    Account, AuthorizationStatus, CertificateIdentifier, ChallengeType, ExternalAccountKey, Identifier, NewAccount,
    NewOrder, Order, OrderStatus, RetryPolicy,
};
use zeroize::Zeroizing;

use super::challenge::{Answer, Challenges};
use super::client::{Client, Directory};
use super::vault;
use crate::config::certificate::parse_pair;
use crate::config::file::{Acme, Challenge};

pub(super) const ORDER_TIMEOUT: Duration = Duration::from_secs(180);

/// The CA that `[acme]` names, and what it takes to deal with it.
pub(super) struct Authority<'a> {
    pub(super) acme: &'a Acme,
    pub(super) store: &'a Arc<Store>,
    pub(super) client: &'a Client,
    pub(super) challenges: &'a Challenges,
}

/// A certificate chain and its private key, in PEM.
pub(super) struct Issued {
    pub(super) chain: String,
    pub(super) key: Zeroizing<String>,
}

impl Authority<'_> {
    /// `old` is the certificate that the new one is to replace.
    pub(super) async fn order(&self, domain: &str, old: Option<CertificateIdentifier<'_>>) -> Result<Issued, BoxError> {
        let mut order = self.place_order(domain, old).await?;
        self.answer_challenges(&mut order, domain).await?;
        let patience = RetryPolicy::new().timeout(ORDER_TIMEOUT);
        if order.poll_ready(&patience).await? != OrderStatus::Ready {
            return Err("the CA could not validate it; does the name lead here, on port 443 or 80?".into());
        }
        let key = Zeroizing::new(order.finalize().await?);
        let chain = order.poll_certificate(&patience).await?;
        if parse_pair(&chain, &key).is_none() {
            return Err("the CA's certificate is not for our key".into());
        }
        Ok(Issued { chain, key })
    }

    async fn place_order(&self, domain: &str, old: Option<CertificateIdentifier<'_>>) -> Result<Order, BoxError> {
        let directory = self.client.directory(&self.acme.directory).await?;
        let identifiers = [Identifier::Dns(domain.into())];
        let wanted = || match &self.acme.profile {
            Some(profile) => NewOrder::new(&identifiers).profile(profile),
            None => NewOrder::new(&identifiers),
        };
        if let Some(profile) = &self.acme.profile {
            directory.check_profile(profile)?;
        }
        let account = self.account(&directory).await?;
        if let Some(old) = old.filter(|_| directory.renewal_info.is_some()) {
            match account.new_order(&wanted().replaces(old)).await {
                Ok(order) => return Ok(order),
                Err(error) if is_problem(&error, "rateLimited") || self.client.pause().is_some() => {
                    return Err(error.into());
                }
                // The CA may hold that it is replaced already, or is another account's. A plain order still serves.
                Err(_) => {}
            }
        }
        match account.new_order(&wanted()).await {
            Err(error) if is_problem(&error, "accountDoesNotExist") => {
                Ok(self.new_account(&directory).await?.new_order(&wanted()).await?)
            }
            placed => Ok(placed?),
        }
    }

    async fn answer_challenges(&self, order: &mut Order, domain: &str) -> Result<(), BoxError> {
        let mut authorizations = order.authorizations();
        while let Some(mut authorization) = authorizations.next().await.transpose()? {
            if authorization.status == AuthorizationStatus::Valid {
                continue;
            }
            let kind = match self.acme.challenge {
                Challenge::Http => ChallengeType::Http01,
                Challenge::TlsAlpn => ChallengeType::TlsAlpn01,
            };
            let mut challenge = authorization
                .challenge(kind)
                .ok_or("the CA does not offer that challenge")?;
            let proof = challenge.key_authorization();
            let answer = Answer {
                domain: domain.into(),
                token: challenge.token.clone(),
                text: proof.as_str().into(),
                digest: proof.digest().as_ref().into(),
            };
            self.challenges.offer(self.store, answer).await?;
            challenge.set_ready().await?;
        }
        Ok(())
    }

    /// The stored account, or else a new one.
    async fn account(&self, directory: &Directory) -> Result<Account, BoxError> {
        let Some(credentials) = vault::load(self.store, self.account_name()).await? else {
            return self.new_account(directory).await;
        };
        Ok(Account::builder_with_http(Box::new(self.client.clone()))
            .from_credentials(credentials)
            .await?)
    }

    async fn new_account(&self, directory: &Directory) -> Result<Account, BoxError> {
        let binding = self
            .acme
            .eab_key_id
            .clone()
            .map(|id| ExternalAccountKey::new(id, &self.acme.eab_key));
        if binding.is_none() && directory.meta.external_account_required {
            return Err("this CA wants an account with it; set acme.eab_key_id and PROXYD_ACME_EAB_KEY".into());
        }
        let address = self.acme.email.as_ref().map(|email| format!("mailto:{}", email.trim()));
        let contact = address.as_deref();
        let wanted = NewAccount {
            contact: contact.as_slice(),
            terms_of_service_agreed: self.acme.accept_terms,
            only_return_existing: false,
        };
        let builder = Account::builder_with_http(Box::new(self.client.clone()));
        let (account, credentials) = builder
            .create(&wanted, self.acme.directory.clone(), binding.as_ref())
            .await?;
        vault::save(self.store, self.account_name(), credentials).await?;
        Ok(account)
    }

    /// The account's name in the vault.
    fn account_name(&self) -> String {
        format!("acme-account {}", self.acme.directory)
    }
}

/// Whether the CA's answer was the error of this `kind` (RFC 8555 §6.7).
fn is_problem(error: &instant_acme::Error, kind: &str) -> bool {
    let instant_acme::Error::Api(problem) = error else {
        return false;
    };
    problem.r#type.as_deref().and_then(|urn| urn.rsplit(':').next()) == Some(kind)
}
