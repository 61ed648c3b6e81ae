export interface LabDomain {
  readonly name: string;
  readonly dns: string;
  readonly realm: string;
  readonly dn: string;
  readonly sid: string;
}

export const CORP: LabDomain = {
  name: "CORP",
  dns: "corp.test",
  realm: "CORP.TEST",
  dn: "DC=corp,DC=test",
  sid: "S-1-5-21-1111111111-2222222222-3333333333",
};

export const PARTNER: LabDomain = {
  name: "PARTNER",
  dns: "partner.test",
  realm: "PARTNER.TEST",
  dn: "DC=partner,DC=test",
  sid: "S-1-5-21-1212121212-343434343-565656565",
};

export const CONTROLLERS = {
  dc1: { domain: CORP, address: "127.0.0.11" },
  dc2: { domain: CORP, address: "127.0.0.12" },
  pdc1: { domain: PARTNER, address: "127.0.0.21" },
} as const;

export type ControllerName = keyof typeof CONTROLLERS;

export const DNS_ADDRESS = "127.0.0.53";

/** Of every account, Administrator included. */
export const PASSWORD = "Sandbox-Pa55word";

export const NOBODY = 65534;
