#![cfg(test)]

use tidegate_core::accounts::vault::{Vault, VaultError};
use tidegate_core::base::secret::Secret;

#[test]
fn a_record_opens_only_with_its_own_key_name_version_and_format() {
    let vault_of = |letter: &str| Vault::new(&Secret::new(format!("{}A=", letter.repeat(42))), None).unwrap();
    let vault = vault_of("A");
    let record = vault.seal("account:a", 3, &"text", [7; 12]).unwrap();
    assert_eq!(vault.open("account:a", &record), Ok(("text".to_owned(), 3)));

    let refusal = |vault: &Vault, name, record: &str| vault.open::<String>(name, record).unwrap_err();
    assert!(matches!(refusal(&vault_of("B"), "account:a", &record), VaultError::WrongKey(_)));
    assert!(matches!(refusal(&vault, "account:b", &record), VaultError::WrongKey(_)));
    assert!(matches!(
        refusal(&vault, "account:a", &record.replace("\"version\":3", "\"version\":4")),
        VaultError::WrongKey(_)
    ));
    assert!(matches!(
        refusal(&vault, "account:a", &record.replace("\"format\":1", "\"format\":2")),
        VaultError::Unreadable(_)
    ));
}

#[test]
fn a_secret_is_redacted_in_debug_output() {
    assert_eq!(format!("{:?}", Secret::new("text")), "[redacted]");
}
