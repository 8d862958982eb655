//! The lines that a workload needs, in its platform's language.

use serde_json::json;
use tidegate_core::access::trust::rule::TrustRule;

pub(super) enum Snippet {
    Github,
    Gitlab,
    Kubernetes { service_account: String },
    Shell,
}

impl Snippet {
    pub(super) fn lines(&self, rule: &TrustRule, url: &str) -> String {
        // The SDKs insist on an organization, which the gateway ignores.
        let variables = [
            ("ANTHROPIC_BASE_URL", url),
            ("ANTHROPIC_FEDERATION_RULE_ID", &rule.id),
            ("ANTHROPIC_ORGANIZATION_ID", "tidegate"),
        ];
        let each = |line: fn(&str, &str) -> String| variables.map(|(name, value)| line(name, value)).concat();
        // A JSON string is a YAML string.
        let (as_map, audience) = (each(|name, value| format!("  {name}: {}\n", json!(value))), json!(rule.audience));
        let (place, lines) = match self {
            Self::Github => {
                let audience: String = form_urlencoded::byte_serialize(rule.audience.as_bytes()).collect();
                (
                    "In the workflow's job",
                    format!("{GITHUB_PERMISSIONS}env:\n{as_map}{}", GITHUB_STEPS.replace("AUDIENCE", &audience)),
                )
            }
            Self::Gitlab => (
                "In the job of .gitlab-ci.yml",
                format!("id_tokens:\n  ANTHROPIC_IDENTITY_TOKEN:\n    aud: {audience}\nvariables:\n{as_map}"),
            ),
            Self::Kubernetes { service_account } => {
                let account = (!service_account.contains('*'))
                    .then(|| format!("serviceAccountName: {}\n", json!(service_account)));
                let env = each(|name, value| format!("      - {{ name: {name}, value: {} }}\n", json!(value)));
                let volume = KUBERNETES_VOLUME.replace("AUDIENCE", &audience.to_string());
                (
                    "In the pod's spec",
                    format!("{}containers:\n  - name: agent\n    env:\n{env}{volume}", account.unwrap_or_default()),
                )
            }
            Self::Shell => {
                let exports = each(|name, value| format!("export {name}={value}\n"));
                let file =
                    format!("# The file holds an identity token for the audience {audience}, and is kept fresh.");
                (
                    "On the workload's machine",
                    format!("{exports}{file}\nexport ANTHROPIC_IDENTITY_TOKEN_FILE=/path/to/token"),
                )
            }
        };
        format!("# Added trust rule {}. {place}, with ANTHROPIC_API_KEY unset:\n{}", rule.id, lines.trim_end())
    }
}

const GITHUB_PERMISSIONS: &str = "permissions:\n  id-token: write\n  contents: read\n";

/// GitHub's tokens last five minutes, and each new process exchanges the file's afresh.
const GITHUB_STEPS: &str = r#"steps:
  - name: Keep an identity token fresh
    shell: bash
    run: |
      file="$RUNNER_TEMP/identity-token"
      renew() {
        curl -fsS -H "Authorization: Bearer $ACTIONS_ID_TOKEN_REQUEST_TOKEN" \
          "$ACTIONS_ID_TOKEN_REQUEST_URL&audience=AUDIENCE" | jq -r .value >"$file.new" && mv "$file.new" "$file"
      }
      renew
      while sleep 120; do renew || true; done >/dev/null 2>&1 &
      echo "ANTHROPIC_IDENTITY_TOKEN_FILE=$file" >>"$GITHUB_ENV"
"#;

const KUBERNETES_VOLUME: &str =
    "      - { name: ANTHROPIC_IDENTITY_TOKEN_FILE, value: /var/run/secrets/tidegate/token }
    volumeMounts:
      - { name: tidegate, mountPath: /var/run/secrets/tidegate, readOnly: true }
volumes:
  - name: tidegate
    projected:
      sources:
        - serviceAccountToken: { path: token, audience: AUDIENCE, expirationSeconds: 3600 }
";
