export const ownLoginOptions = {};
