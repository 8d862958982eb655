// A platform's identity issuer, signing with jose, and the exchange of its tokens.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { SignJWT, exportJWK, generateKeyPair } from "jose";
import { startServer } from "./server.mjs";

export const GRANT = "urn:ietf:params:oauth:grant-type:jwt-bearer";
export const AUDIENCE = "https://gateway.example";
export const SUBJECT = "repo:acme/app:ref:refs/heads/main";

export async function newKey(alg = "RS256") {
  const { publicKey, privateKey } = await generateKeyPair(alg, { extractable: true });
  const kid = randomUUID();
  return { alg, kid, privateKey, publicKey, jwk: { ...(await exportJWK(publicKey)), kid, use: "sig" } };
}

/** `keys` are published, and the first signs. `intercept` may answer a request in the issuer's place. */
export async function startIssuer(t) {
  const issuer = { keys: [await newKey()], requests: [], intercept: () => false };
  const { url } = await startServer(t, async (request, response) => {
    issuer.requests.push(request.url);
    if (await issuer.intercept(request, response)) return;
    const document = {
      "/.well-known/openid-configuration": { issuer: issuer.url, jwks_uri: issuer.keysUrl },
      "/keys": issuer.jwks(),
    }[request.url];
    response.writeHead(document ? 200 : 404, { "content-type": "application/json" }).end(JSON.stringify(document));
  });
  return Object.assign(issuer, {
    url,
    keysUrl: `${url}/keys`,
    jwks: () => ({ keys: issuer.keys.map(({ jwk }) => jwk) }),
    fetches: () => issuer.requests.filter((path) => path === "/keys").length,
    rule: (fields) => ({ id: "ci", issuer: url, audience: AUDIENCE, subject: "repo:acme/*", ...fields }),
    sign(claims, { key = issuer.keys[0], header } = {}) {
      const iat = Math.floor(Date.now() / 1000);
      return new SignJWT({ iss: url, aud: AUDIENCE, sub: SUBJECT, iat, exp: iat + 300, ...claims })
        .setProtectedHeader({ alg: key.alg, kid: key.kid, ...header })
        .sign(key.privateKey);
    },
  });
}

export const exchange = ({ url }, assertion, rule = "ci") =>
  fetch(`${url}/v1/oauth/token`, {
    method: "POST",
    headers: { "content-type": "application/json" },
    body: JSON.stringify({ grant_type: GRANT, assertion, federation_rule_id: rule, organization_id: "any" }),
  });

export async function tokenFor(gateway, ...request) {
  const reply = await exchange(gateway, ...request);
  assert.equal(reply.status, 200, gateway.log?.match(/.*"exchange".*/g)?.at(-1));
  return (await reply.json()).access_token;
}
