//! Answers a sandbox's questions about the run's secrets, so that it never holds their values.

use std::cmp::Reverse;
use std::sync::Arc;

use crackbox::{Profile, Secret, Withheld};
use crackbox_sandbox::Secrets;

/// A placeholder and the text beside it may spell a value again. Only a text made for the purpose does so this many
/// times, and nothing of it is kept.
const MAX_PASSES: usize = 4;

pub(super) struct Masking(pub(super) Profile, pub(super) Withheld);

impl Secrets for Masking {
    fn placeholders(&self) -> Vec<(String, String)> {
        self.0
            .secrets()
            .map(|secret| (secret.name().into(), secret.placeholder().into()))
            .collect()
    }

    fn are_in(&self, content: &[u8]) -> bool {
        let others = self.others();
        self.every_secret(&others).any(|secret| secret.is_in(content))
    }

    fn mask(&self, text: &[u8]) -> Vec<u8> {
        let others = self.others();
        mask_all(self.every_secret(&others).collect(), text)
    }
}

impl Masking {
    /// The values that were renewed during the run, and the credentials that renew them.
    fn others(&self) -> Vec<Arc<Secret>> {
        let Self(profile, withheld) = self;
        profile
            .secrets()
            .flat_map(Secret::versions)
            .chain(withheld.secrets())
            .collect()
    }

    fn every_secret<'a>(&'a self, others: &'a [Arc<Secret>]) -> impl Iterator<Item = &'a Secret> {
        self.0.secrets().chain(others.iter().map(Arc::as_ref))
    }
}

fn mask_all(mut secrets: Vec<&Secret>, text: &[u8]) -> Vec<u8> {
    // One value may hold another, and the rest of it would be left if the shorter were replaced first.
    secrets.sort_by_key(|secret| Reverse(secret.value().expose().len()));
    let mut text = text.to_vec();
    for _ in 0..MAX_PASSES {
        for secret in &secrets {
            text = secret.mask(&text);
        }
        if !secrets.iter().any(|secret| secret.is_in(&text)) {
            return text;
        }
    }
    Vec::new()
}

#[cfg(test)]
mod tests {
    use base64::Engine;
    use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD};
    use crackbox::{Secret, SecretOptions, SecretValue};
    use crackbox_policy::Rule;

    use super::mask_all;

    const VALUE: &str = "real/\"value\"+0123456789";

    fn secret(value: &str, placeholder: &str) -> Secret {
        let scopes = vec![Rule::parse_secret_scope("api.test").unwrap()];
        let value = SecretValue::new(value);
        Secret::new("KEY", value, Some(placeholder.into()), scopes, SecretOptions::default()).unwrap()
    }

    fn masked(secrets: &[&Secret], text: &str) -> String {
        String::from_utf8(mask_all(secrets.to_vec(), text.as_bytes())).unwrap()
    }

    #[test]
    fn every_form_is_found_and_masked_in_every_width() {
        let secret = secret(VALUE, "stand-in");
        let widths: [fn(&str) -> Vec<u8>; 3] = [
            |text| text.into(),
            |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        ];
        for widen in widths {
            for form in [
                VALUE,
                "real%2F%22value%22%2B0123456789",
                r#"real/\"value\"+0123456789"#,
                r#"real\/\"value\"+0123456789"#,
                r"real%2f\u0022value&quot;%252B0123456789",
            ] {
                let text = widen(&format!("a={form};b={form}"));
                assert!(secret.is_in(&text), "{form}");
                assert_eq!(mask_all(vec![&secret], &text), widen("a=stand-in;b=stand-in"));
            }
            for user in ["", "a:", "abc:"] {
                let text = widen(&BASE64_STANDARD.encode(format!("{user}{VALUE}")));
                assert!(secret.is_in(&text), "{user}");
                let text = mask_all(vec![&secret], &text);
                assert!(!text.is_empty() && !secret.is_in(&text), "{user}");
            }
            assert!(!secret.is_in(&widen("real/\"value\"+012345678")));
        }
    }

    #[test]
    fn base64_decodes_to_exactly_the_placeholder() {
        for placeholder in ["four", "five5", "six666", "a-placeholder-that-is-longer-than-the-value"] {
            let secret = secret(VALUE, placeholder);
            for user in ["", "a:", "abc:", "x-access-token:"] {
                let header = |token: &str| format!("basic {}\n", BASE64_STANDARD.encode(format!("{user}{token}")));
                assert_eq!(masked(&[&secret], &header(VALUE)), header(placeholder));
            }
        }
        let unpadded = |token: &str| BASE64_STANDARD_NO_PAD.encode(token);
        assert_eq!(masked(&[&secret(VALUE, "four")], &unpadded(VALUE)), unpadded("four"));
    }

    #[test]
    fn wrapped_base64_is_masked_and_the_lines_around_it_stay() {
        let secret = secret(VALUE, "four");
        let file = |token: &str| {
            let digits = BASE64_STANDARD.encode(format!("user:{token}:and-some-more-text-after-it"));
            let lines: Vec<_> = digits.as_bytes().chunks(16).map(String::from_utf8_lossy).collect();
            format!("auth: |\r\n  {}\r\nnext: line\r\n", lines.join("\r\n  "))
        };
        assert!(secret.is_in(file(VALUE).as_bytes()));
        assert_eq!(masked(&[&secret], &file(VALUE)), file("four"));
    }

    #[test]
    fn a_value_beyond_ascii_is_masked_in_utf16() {
        let secret = secret("пароль-0123456789", "stand-in");
        let widen = |text: &str| -> Vec<u8> { text.encode_utf16().flat_map(u16::to_le_bytes).collect() };
        assert_eq!(
            mask_all(vec![&secret], &widen("a=пароль-0123456789;")),
            widen("a=stand-in;")
        );
    }

    #[test]
    fn base64_that_cannot_be_decoded_is_masked_all_the_same() {
        let secret = secret(VALUE, "stand-in");
        for stray in ["x", "xy", "xyz"] {
            let text = masked(&[&secret], &format!("see {stray}{}", BASE64_STANDARD.encode(VALUE)));
            assert!(text.starts_with("see x") && !secret.is_in(text.as_bytes()), "{text}");
        }
    }

    #[test]
    fn a_short_value_is_replaced_only_where_it_stands_alone() {
        let secret = secret("short", "stand-in");
        assert!(!secret.is_in(b"short"));
        assert_eq!(masked(&[&secret], "short"), "stand-in");
        assert_eq!(masked(&[&secret], "shortly"), "shortly");
    }

    #[test]
    fn a_value_that_holds_another_is_replaced_whole() {
        let inner = secret("0123456789", "inner");
        let outer = secret("0123456789-and-more", "outer");
        assert_eq!(
            masked(&[&inner, &outer], "0123456789-and-more 0123456789"),
            "outer inner"
        );
    }

    #[test]
    fn a_value_that_masking_spells_again_does_not_survive() {
        let secret = secret("head-tail", "new-head");
        assert_eq!(masked(&[&secret], "head-tail-tail"), "new-new-head");
        assert_eq!(masked(&[&secret], &format!("head{}", "-tail".repeat(9))), "");
    }
}
